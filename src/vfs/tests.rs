//! What a real kernel cannot be made to do on cue: forget inodes, and lose races.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use super::*;

static ROOT: LazyLock<Caller> = LazyLock::new(|| Caller::new(0, 0, Some(1)));

/// Runs a test on a package that has `USE` and `SLOT`. It gets the folder and the package.
fn on_package(test: impl Fn(&Vfs, Ino, &crate::Package, &Path)) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("foo.xpak");
    fs::write(&path, b"XPAKPACK\0\0\0\0\0\0\0\0XPAKSTOP").unwrap();
    let package = crate::Package::open(&path).unwrap();
    package
        .write("USE", "ssl")
        .and(package.write("SLOT", "0"))
        .unwrap();
    let source = Source::new(dir.path()).unwrap();
    let (vfs, _) = Vfs::new(
        source.clone(),
        Store::new(Default::default()),
        Layout::Flat,
        source.scan(),
        None,
    );
    test(
        &vfs,
        vfs.lookup(&ROOT, Ino::ROOT, b"foo").unwrap().ino,
        &package,
        &path,
    );
}

fn node_count(vfs: &Vfs, folder: Ino) -> usize {
    vfs.tree
        .folder(folder)
        .unwrap()
        .lock()
        .nodes()
        .iter()
        .count()
}

/// Appends at `offset` through a handle, and releases it.
fn append_and_release(vfs: &Vfs, id: u64, offset: u64, bytes: &[u8]) {
    let handle = vfs.handles().get(id).unwrap();
    handle
        .change_with_checks(
            &ROOT,
            &Operation::Write(Position::End { expected: offset }, bytes),
        )
        .unwrap();
    vfs.handles().finish(id);
}

#[test]
fn a_forgotten_entry_costs_nothing_and_comes_back_the_same() {
    on_package(|vfs, folder, _, _| {
        let before = vfs.lookup(&ROOT, folder, b"USE").unwrap();
        vfs.forget(before.ino, 1);
        assert_eq!(node_count(vfs, folder), 0);
        vfs.unlink(&ROOT, &Name::new(folder, b"SLOT")).unwrap();
        let after = vfs.lookup(&ROOT, folder, b"USE").unwrap();
        assert_eq!((after.ino, after.mtime), (before.ino, before.mtime));
    });
}

#[test]
fn forgetting_loses_neither_scratch_files_nor_chmod() {
    on_package(|vfs, folder, _, _| {
        let entry = vfs.lookup(&ROOT, folder, b"USE").unwrap().ino;
        vfs.set_attributes(
            &ROOT,
            entry,
            Overrides {
                mode: Some(0o700),
                ..Overrides::default()
            },
        )
        .unwrap();
        let (scratch, id) = vfs
            .create(&ROOT, folder, b".swp", Creation::default())
            .unwrap();
        append_and_release(vfs, id, 0, b"kept");
        [entry, scratch.ino]
            .into_iter()
            .for_each(|ino| vfs.forget(ino, 1));
        assert_eq!(vfs.lookup(&ROOT, folder, b"USE").unwrap().mode, 0o700);
        assert_eq!(
            vfs.read(vfs.lookup(&ROOT, folder, b".swp").unwrap().ino, 0, 99)
                .unwrap(),
            b"kept"
        );
    });
}

#[test]
fn an_open_that_keeps_losing_to_outside_changes_is_refused_only_once() {
    on_package(|vfs, folder, package, _| {
        let lose_race = |value| {
            let ino = vfs.lookup(&ROOT, folder, b"USE").unwrap().ino;
            package.write("USE", value).unwrap();
            ino
        };
        let read = |ino| {
            vfs.open_for_reading(&ROOT, ino, |_| ())
                .and_then(|()| vfs.read(ino, 0, 99))
        };
        assert_eq!(read(lose_race("a")).unwrap_err().errno(), Errno::STALE);
        assert_eq!(read(lose_race("b")).unwrap(), b"a");

        let write = |ino| vfs.open_for_writing(&ROOT, ino, Intent::Change);
        assert_eq!(write(lose_race("c")).unwrap_err().errno(), Errno::STALE);
        append_and_release(vfs, write(lose_race("d")).unwrap(), 1, b"+");
        assert_eq!(package.read("USE").unwrap().unwrap(), b"d+");
        assert_eq!(
            vfs.read(vfs.lookup(&ROOT, folder, b"USE").unwrap().ino, 0, 99)
                .unwrap(),
            b"d+"
        );
    });
}

#[test]
fn a_change_whose_release_was_lost_to_the_unmount_is_saved() {
    on_package(|vfs, folder, package, _| {
        let entry = vfs.lookup(&ROOT, folder, b"USE").unwrap().ino;
        let id = vfs.open_for_writing(&ROOT, entry, Intent::Replace).unwrap();
        let closing = vfs.handles().get(id).unwrap().judge_close(&ROOT);
        assert_eq!(closing.unwrap(), Closing::Wait);
        assert_eq!(package.read("USE").unwrap().unwrap(), b"ssl");
        vfs.close(Ending::Unmount).unwrap();
        assert_eq!(package.read("USE").unwrap().unwrap(), b"");
    });
}

#[test]
fn a_removed_package_can_come_back_to_its_folder_until_that_is_dropped() {
    on_package(|vfs, folder, _, path| {
        let bytes = fs::read(path).unwrap();
        let rescan = |()| vfs.update(vec![(vfs.source().dir().to_owned(), vfs.source().scan())]);
        fs::remove_file(path).map(rescan).unwrap();
        fs::write(path, bytes).map(rescan).unwrap();
        assert_eq!(vfs.lookup(&ROOT, Ino::ROOT, b"foo").unwrap().ino, folder);

        fs::remove_file(path).map(rescan).unwrap();
        assert!(vfs.tree.drop_absent(Duration::ZERO).is_empty());
        vfs.forget(folder, 2);
        assert_eq!(vfs.tree.drop_absent(Duration::ZERO).len(), 1);
        assert_eq!(vfs.attributes(folder).unwrap_err().errno(), Errno::NOENT);
    });
}

#[test]
fn an_append_goes_to_the_end_wherever_the_kernel_takes_that_to_be() {
    on_package(|vfs, folder, package, _| {
        let entry = vfs.lookup(&ROOT, folder, b"USE").unwrap().ino;
        for (stale_end, flag) in [(40, " a"), (0, " b")] {
            let id = vfs.open_for_writing(&ROOT, entry, Intent::Change).unwrap();
            append_and_release(vfs, id, stale_end, flag.as_bytes());
        }
        assert_eq!(package.read("USE").unwrap().unwrap(), b"ssl a b");
    });
}

#[test]
fn an_open_whose_caller_was_killed_empties_nothing() {
    on_package(|vfs, folder, package, _| {
        let entry = vfs.lookup(&ROOT, folder, b"USE").unwrap().ino;
        let id = vfs.open_for_writing(&ROOT, entry, Intent::Replace).unwrap();
        vfs.handles().discard(id);
        vfs.sync(&ROOT, Ino::ROOT).unwrap();
        assert_eq!(package.read("USE").unwrap().unwrap(), b"ssl");
        assert_eq!(vfs.lookup(&ROOT, folder, b"USE").unwrap().len, 3);
    });
}
