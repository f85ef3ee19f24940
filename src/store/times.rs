//! The times by which clients and mirrors learn that a file has changed. HTTP and rsync go by whole
//! seconds, and saves come faster than that.

use std::time::{Duration, SystemTime};

use super::disk::file::Stamp;

/// How many seconds repeated saves may put a package's mtime ahead of the clock.
const MAX_LEAD: u64 = 30;
/// A package can be further ahead, by a second for each namesake that it had to avoid. From this
/// many seconds on, its mtime is taken to come from a wrong clock.
const WRONG_CLOCK: u64 = 2 * MAX_LEAD;
/// A client asks for an index that is newer than its copy's `TIMESTAMP` by more than this.
const CLIENT_TOLERANCE: u64 = 5;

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
            Some(lead) if lead < WRONG_CLOCK => (lead, old_len + 1),
            _ => (0, 0),
        };
        Self {
            mtime: SystemTime::UNIX_EPOCH + now + Duration::from_secs(lead),
            min_len,
        }
    }
}

/// The times of an index's next version.
///
/// They move on once a second at most, and so never gain on the clock. Apache reports a future
/// mtime as the present, and Portage dates its own writes by the clock. Either would hide later
/// versions from a client whose copy was dated ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexTime {
    pub timestamp: u64,
    /// False if the last version has the same `TIMESTAMP`. HTTP clients then see this version
    /// only once it is written again, in a later second.
    pub is_new: bool,
}

/// Whether another write of the index is sure to follow soon.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    /// In a run of saves. The present second is left for the write that ends the run, which
    /// `sync` would otherwise have to wait for.
    MidRun,
    Final,
}

impl IndexTime {
    /// The times of an index that is made from nothing.
    pub fn first() -> Self {
        Self {
            timestamp: now().as_secs().saturating_sub(CLIENT_TOLERANCE),
            is_new: true,
        }
    }

    /// The times of the version that replaces the file `old`, whose header has `timestamp`.
    pub fn after(old: &Stamp, timestamp: Option<&[u8]>, timing: Timing) -> Self {
        let timestamp = timestamp.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        let (age, now) = (old.age(), now());
        let (written, now) = (now.saturating_sub(age).as_secs(), now.as_secs());
        // The mtime is asked too, because the kernel dates files by a clock that may be a tick
        // late.
        let is_from_earlier_second = written != now && old.mtime_seconds().try_into() != Ok(now);
        match timing {
            Timing::MidRun => Self::mid_run(now, timestamp.unwrap_or(0)),
            Timing::Final => Self::at(now, timestamp.unwrap_or(0), is_from_earlier_second),
        }
    }

    fn mid_run(now: u64, old: u64) -> Self {
        let timestamp = old.clamp(now.saturating_sub(CLIENT_TOLERANCE + 1), now);
        Self {
            timestamp,
            is_new: timestamp != old,
        }
    }

    /// `old` is the last version's `TIMESTAMP`. It rises only if that version was written in an
    /// earlier second than `now`.
    fn at(now: u64, old: u64, is_from_earlier_second: bool) -> Self {
        let next = old.saturating_add(is_from_earlier_second.into());
        let timestamp = next.clamp(now.saturating_sub(CLIENT_TOLERANCE), now);
        Self {
            timestamp,
            is_new: timestamp != old,
        }
    }

    /// A client that has this version gets 304 for this mtime, and one with any earlier version
    /// gets the file.
    pub fn mtime(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.timestamp + CLIENT_TOLERANCE)
    }

    /// The length at which rsync could not tell this version of an index file from `old`.
    pub fn ambiguous_len(self, old: &Stamp) -> Option<u64> {
        (!self.is_new && old.mtime() == self.mtime()).then_some(old.size)
    }
}

/// How long an index that was written just now must wait for new times.
pub fn until_next_second() -> Duration {
    Duration::from_secs(1) - Duration::from_nanos(now().subsec_nanos().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_versions_of_a_package_share_their_second_and_length() {
        let (mut second, mut len, mut now) = (1000, 50, Duration::from_secs(1000));
        for _ in 0..500 {
            now += Duration::from_millis(30);
            let next = PackageTime::at(now, second, len);
            let mtime = next.mtime.duration_since(SystemTime::UNIX_EPOCH).unwrap();
            assert!(mtime >= now && mtime <= now + Duration::from_secs(30));
            let next = (mtime.as_secs(), next.min_len.max(50));
            assert!(next > (second, len));
            (second, len) = next;
        }
        let past_a_namesake = PackageTime::at(now, now.as_secs() + MAX_LEAD, 50);
        assert_eq!(past_a_namesake.min_len, 51);
        let from_a_wrong_clock = PackageTime::at(now, 9000, 50);
        assert_eq!(from_a_wrong_clock.mtime, SystemTime::UNIX_EPOCH + now);
    }

    #[test]
    fn a_write_in_a_run_leaves_a_second_for_the_last() {
        let mid_run = IndexTime::mid_run(1000, 993);
        assert_eq!((mid_run.timestamp, mid_run.is_new), (994, true));
        let is_from_earlier_second = false;
        assert!(IndexTime::at(1000, mid_run.timestamp, is_from_earlier_second).is_new);
        assert!(!IndexTime::mid_run(1000, 994).is_new);
    }

    #[test]
    fn an_index_moves_on_once_a_second_and_never_passes_the_clock() {
        let next = |old, written| {
            let time = IndexTime::at(1000, old, written != 1000);
            (time.timestamp, time.is_new)
        };
        assert_eq!(next(0, 1000), (995, true));
        assert_eq!(next(994, 999), (995, true));
        assert_eq!(next(995, 1000), (995, false));
        // After Portage, whose TIMESTAMP is the time of its write.
        assert_eq!(next(998, 998), (999, true));
        assert_eq!(next(1000, 1000), (1000, false));
        // After a host with another clock.
        assert_eq!(next(1000, 998), (1000, false));
        assert_eq!(next(u64::MAX, 998), (1000, true));
    }
}
