//! The times by which copies learn that a file has changed. HTTP and rsync go by whole seconds,
//! and saves come faster than that, so times may run ahead of the clock, but by 30 s at most.

use std::time::{Duration, SystemTime};

use super::disk::file::Stamp;

const MAX_LEAD: u64 = 30;
/// A client asks for an index that is newer than its copy's `TIMESTAMP` by more than this.
const CLIENT_TOLERANCE: u64 = 5;
/// The part of the lead that is kept for `sync`, so that it seldom has to wait for the clock.
const RESERVE: u64 = 5;
/// An index that has rested for this long can take the next second without gaining on the clock.
const REST: Duration = Duration::from_millis(1100);

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// What the next version of a package must have for rsync to tell it from all earlier ones.
#[derive(Debug, PartialEq, Eq)]
pub struct PackageTime {
    pub mtime: SystemTime,
    /// Once the mtime can go no further ahead, each version is longer than the last instead.
    pub min_len: u64,
}

impl PackageTime {
    pub fn after(old: &Stamp) -> Self {
        Self::at(now(), old.mtime_seconds().try_into().unwrap_or(0), old.size)
    }

    fn at(now: Duration, old_mtime: u64, old_len: u64) -> Self {
        let (lead, min_len) = match old_mtime.checked_sub(now.as_secs()) {
            Some(lead) if lead + 1 < MAX_LEAD => (lead + 1, 0),
            Some(lead) if lead < MAX_LEAD => (lead, old_len + 1),
            _ => (0, 0),
        };
        Self {
            mtime: SystemTime::UNIX_EPOCH + now + Duration::from_secs(lead),
            min_len,
        }
    }
}

/// The times of an index's next version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexTime {
    pub timestamp: u64,
    /// False if it could go no further ahead. Clients then need another write to see this one.
    pub is_new: bool,
}

/// Whether someone is waiting for an index to be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    Usual,
    Awaited,
}

impl IndexTime {
    /// For an index that follows none.
    pub fn first() -> Self {
        Self {
            timestamp: now().as_secs(),
            is_new: true,
        }
    }

    /// Follows the index file `old`, whose header has `timestamp`.
    pub fn after(old: &Stamp, timestamp: Option<&[u8]>, urgency: Urgency) -> Self {
        let timestamp = timestamp.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        Self::at(now().as_secs(), timestamp.unwrap_or(0), old.age(), urgency)
    }

    fn at(now: u64, old: u32, age: Duration, urgency: Urgency) -> Self {
        let reserve = if urgency == Urgency::Usual {
            RESERVE
        } else {
            0
        };
        let limit = now + MAX_LEAD - CLIENT_TOLERANCE - reserve;
        let is_new = u64::from(old) < limit || age >= REST;
        let timestamp = u64::from(old) + u64::from(is_new);
        Self {
            timestamp: timestamp.max(now.saturating_sub(CLIENT_TOLERANCE)),
            is_new,
        }
    }

    /// Too late for a client that has this version, and just late enough for all earlier ones.
    pub fn mtime(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.timestamp + CLIENT_TOLERANCE)
    }

    /// How long it may take until an index that could go no further ahead can.
    pub const PATIENCE: Duration = REST;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_versions_of_a_package_share_their_second_and_length() {
        let (mut version, mut now) = ((1000, 50), Duration::from_secs(1000));
        for _ in 0..500 {
            now += Duration::from_millis(30);
            let next = PackageTime::at(now, version.0, version.1);
            let mtime = next.mtime.duration_since(SystemTime::UNIX_EPOCH).unwrap();
            assert!(mtime >= now && mtime <= now + Duration::from_secs(30));
            let next = (mtime.as_secs(), next.min_len.max(50));
            assert!(next > version);
            version = next;
        }
        let from_a_wrong_clock = PackageTime::at(now, 9000, 50);
        assert_eq!(from_a_wrong_clock.mtime, SystemTime::UNIX_EPOCH + now);
    }

    #[test]
    fn an_index_runs_ahead_only_so_far() {
        let next = |old, age, urgency| {
            let time = IndexTime::at(1000, old, Duration::from_secs(age), urgency);
            (time.timestamp, time.is_new)
        };
        assert_eq!(next(0, 0, Urgency::Usual), (995, true));
        assert_eq!(next(1000, 0, Urgency::Usual), (1001, true));
        assert_eq!(next(1020, 0, Urgency::Usual), (1020, false));
        assert_eq!(next(1024, 0, Urgency::Awaited), (1025, true));
        assert_eq!(next(1025, 0, Urgency::Awaited), (1025, false));
        // Clients have seen what a wrong clock wrote, so there is no going back from it.
        assert_eq!(next(9000, 2, Urgency::Usual), (9001, true));
    }
}
