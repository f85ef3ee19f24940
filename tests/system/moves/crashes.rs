//! A run that is cut short leaves whole packages, and the next run finishes it.

use super::*;

/// A chain, so that the next run meets a copy that moves on.
const CHAIN: &str = "xpakfs move --rule 'move app-misc/old dev-libs/new' \
    --rule 'move dev-libs/new dev-libs/newer' --rule 'slotmove app-misc/old 0 1' binpkgs";

type Contents = Vec<(Entries, String)>;

/// A host for `CHAIN` to be run on, and the contents of SOURCE before and after that.
struct Case {
    template: Host,
    before: Contents,
    after: Contents,
}

impl Case {
    fn new(format: Format) -> Self {
        let template = host_of(format);
        let before = contents(&template);
        template.sh(&format!("cp -a binpkgs start; {CHAIN}"));
        Self {
            before,
            after: contents(&template),
            template,
        }
    }

    fn fill(&self, host: &Host) {
        let start = self.template.root.join("start");
        host.sh(&format!("cp -a {}/. binpkgs", start.display()));
    }

    fn host(&self) -> Host {
        let host = Host::new();
        self.fill(&host);
        host
    }

    #[track_caller]
    fn assert_ends_as(&self, host: &Host, command: &str, end: &Contents) {
        for package in contents(host) {
            assert!(self.before.contains(&package) || self.after.contains(&package));
        }
        host.sh(command);
        assert!(contents(host) == *end);
        assert_clean(host);
    }
}

/// Runs `command` and kills it at its `turn`th system call of a kind. Returns whether it got so far.
fn is_killed(host: &Host, command: &str, call: &str, turn: usize) -> bool {
    let strace = format!("strace -f -o trace -e inject={call}:signal=KILL:when={turn}");
    let outcome = host.run(&format!("XPAKFS_JOBS=1 {strace} {command}; true"));
    outcome.status != 0
}

/// Tries each turn from 1 until one returns false, and counts those before it. Several run at once,
/// because each spends most of its time waiting for the clock.
fn count_turns(test: impl Fn(usize) -> bool + Sync) -> usize {
    const AT_ONCE: usize = 6;
    let batch = |first: usize| {
        thread::scope(|scope| {
            let (test, turns) = (&test, first..first + AT_ONCE);
            let runs: Vec<_> = turns.map(|turn| scope.spawn(move || test(turn))).collect();
            Vec::from_iter(runs.into_iter().map(|run| run.join().unwrap()))
        })
    };
    let outcomes = (1..).step_by(AT_ONCE).flat_map(batch);
    outcomes.take_while(|&goes_on| goes_on).count()
}

#[test]
fn a_run_that_is_killed_at_any_step_is_finished_by_the_next_or_undone() {
    let case = Case::new(Format::Xpak);
    // Before its first rename a run has recorded a save, so there is always something to undo.
    for (call, at_least, command, end) in [
        ("fsync", 12, CHAIN, &case.after),
        ("renameat", 2, CHAIN, &case.after),
        ("renameat2", 5, "xpakfs undo binpkgs", &case.before),
    ] {
        let turns = count_turns(|turn| {
            let host = case.host();
            let was_killed = is_killed(&host, CHAIN, call, turn);
            case.assert_ends_as(&host, command, end);
            was_killed
        });
        assert!(turns >= at_least, "{turns} of {call}");
    }
}

#[test]
fn an_undo_that_is_killed_at_any_step_leaves_the_index_repairable() {
    let case = Case::new(Format::Gpkg);
    let turns = count_turns(|turn| {
        let host = case.host();
        host.sh(CHAIN);
        let was_killed = is_killed(&host, "xpakfs undo binpkgs", "fsync", 2 * turn);
        case.assert_ends_as(&host, "xpakfs undo --since 1h binpkgs", &case.before);
        was_killed
    });
    assert!(turns >= 5);
}

#[test]
fn an_interrupted_run_leaves_the_index_right() {
    let case = Case::new(Format::Gpkg);
    let host = case.host();
    let mut command = host.command("bash");
    command.args([
        "-c",
        &format!("XPAKFS_JOBS=1 exec {CHAIN} 2>log >/dev/null"),
    ]);
    let lock = host.lock("Packages");
    let mut run = command.spawn().unwrap();
    let copy = copy_of(Format::Gpkg);
    eventually("the staged copy", || {
        host.source.join("dev-libs/new").exists() && host.is_staged(&copy)
    });
    host.sh(&format!(
        "kill {0}; while grep -q 'ShdPnd.*4000' /proc/{0}/status; do :; done",
        run.id()
    ));
    drop(lock);
    assert_eq!(run.wait().unwrap().code(), Some(1));
    assert_has(&text(host.root.join("log")), "interrupted");
    assert_clean(&host);
    case.assert_ends_as(&host, CHAIN, &case.after);
}

/// To cut the power is to shut the filesystem down with no log flush.
#[test]
fn a_run_that_loses_power_is_finished_by_the_next_and_one_that_has_ended_stays_done() {
    if !has_root() {
        return;
    }
    let filesystems = [("ext4", "noauto_da_alloc"), ("xfs", "nouuid")];
    for (format, (filesystem, options)) in FORMATS.into_iter().zip(filesystems) {
        let case = Case::new(format);
        let boot = format!("mount -o loop,{options} disk/image binpkgs");
        let turns = count_turns(|turn| {
            let host = Host::new();
            host.sh(&format!(
                "mkdir disk; mount -t tmpfs none disk
                truncate -s 300M disk/image; mkfs.{filesystem} -q disk/image; {boot}"
            ));
            case.fill(&host);
            host.sh("sync -f binpkgs");
            let was_running = is_killed(&host, CHAIN, "fsync", 3 * turn - 1);
            // Another test's mount namespace may keep the dead filesystem alive, hence the copy.
            host.sh(&format!(
                "xfs_io -x -c shutdown binpkgs; umount -l binpkgs
                cp --sparse=always disk/image disk/copy; mv disk/copy disk/image; {boot}"
            ));
            let finish = match was_running {
                true => CHAIN,
                false => "xpakfs check --fix binpkgs",
            };
            case.assert_ends_as(&host, finish, &case.after);
            was_running
        });
        assert!(turns >= 4);
    }
}
