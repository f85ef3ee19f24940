//! HTTP clients and rsync mirrors get every edit, however quickly saves follow each other.

pub mod server;

use std::collections::HashSet;
use std::time::SystemTime;

use self::server::Server;
use crate::support::*;

/// How many seconds the mtime of a file in SOURCE is ahead of the clock.
fn lead(host: &Host, path: &str) -> f64 {
    let mtime = fs::metadata(host.source.join(path)).unwrap().modified();
    let lead = mtime.unwrap().duration_since(SystemTime::now());
    lead.unwrap_or_default().as_secs_f64()
}

fn timestamp(index: impl AsRef<Path>) -> u64 {
    let index = text(index);
    let (_, rest) = index.split_once("TIMESTAMP: ").unwrap();
    rest.lines().next().unwrap().parse().unwrap()
}

fn a_client_gets_every_change(start: fn(&Host) -> Server) {
    let host = Host::with_portage(Format::Gpkg);
    // For five seconds after its own write, Portage's clients may miss any other.
    host.portage("emerge -B foo; rm binpkgs/Packages*; xpakfs check --reindex binpkgs");
    let server = start(&host);
    let (client, _mount) = (server.client(), host.mount());
    let burst = "for turn in {1..40}; do echo -O$turn >mnt/foo-1.0/CFLAGS; done";

    host.sh(burst);
    client.portage("emerge -pG foo");
    host.sh("echo -Os >mnt/foo-1.0/CFLAGS; sync mnt");
    client.portage("emerge -G foo");
    assert_eq!(client.installed("foo", "CFLAGS"), "-Os\n");

    host.sh(&format!("{burst}; sync mnt"));
    client.portage("emerge -pG foo; emerge -pG foo");
    let unchanged = if Host::portage_has("a client that asks for Packages.gz", "3.0.82") {
        "Packages.gz HTTP/1.1\" 304"
    } else {
        "Packages HTTP/1.1\" 304"
    };
    eventually("the answer that nothing is new", || {
        server.last_request().contains(unchanged)
    });
    eventually("the next second", || {
        let mtime = fs::metadata(host.source.join("Packages"))
            .unwrap()
            .modified();
        mtime.unwrap().elapsed().unwrap().as_secs() > 0
    });
    host.portage("emerge -B bar; xpakfs check binpkgs");
    assert_has(&client.portage("emerge -pG bar"), "app-misc/bar-1.0");
}

#[test]
fn a_client_gets_every_change_through_apache() {
    a_client_gets_every_change(Server::apache);
}

#[test]
fn a_client_gets_every_change_through_nginx() {
    a_client_gets_every_change(Server::nginx);
}

#[test]
fn every_version_of_the_index_becomes_news_to_whoever_has_an_earlier_one() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let (mount, index) = (host.mount(), host.source.join("Packages"));
    let two_saves = |value: &str| {
        save(mount.join("foo-1.0/USE"), "before").unwrap();
        let seen = timestamp(&index);
        save(mount.join("foo-1.0/USE"), value).unwrap();
        seen
    };
    let assert_news_since = |seen: u64| {
        host.assert_indexed(&[&path]);
        assert!(timestamp(&index) > seen);
        assert_eq!(lead(&host, "Packages"), 0.0);
        assert!(!host.index().ends_with("\n\n\n"));
    };

    let seen = two_saves("live");
    eventually("the news", || host.leftovers().is_empty());
    assert_news_since(seen);
    let seen = two_saves("synced");
    mount.sync().unwrap();
    assert_news_since(seen);
    let seen = two_saves("last");
    mount.finish();
    assert_news_since(seen);
}

/// Saves through the library until a save finds no new second, and returns that `TIMESTAMP`.
fn outrun_the_clock(source: &Path) -> u64 {
    let (path, index) = (
        source.join(Format::Xpak.path("foo")),
        source.join("Packages"),
    );
    let mut seen = HashSet::new();
    for turn in 0..120 {
        let package = xpakfs::Package::open(&path).unwrap();
        package.write("USE", format!("turn{turn}")).unwrap();
        let timestamp = timestamp(&index);
        assert_has(&text(&index), &format!("USE: turn{turn}\n"));
        if !seen.insert(timestamp) && turn >= 60 {
            return timestamp;
        }
    }
    panic!("each save waited for a new second");
}

#[test]
fn the_librarys_saves_never_wait_and_clients_get_the_last() {
    const SOURCE: &str = "XPAKFS_TEST_SOURCE";
    if let Some(source) = std::env::var_os(SOURCE) {
        fs::write("seen", outrun_the_clock(source.as_ref()).to_string()).unwrap();
        return;
    }
    let host = Host::with(Format::Xpak, &["foo"]);
    let index = host.source.join("Packages");

    let seen = outrun_the_clock(&host.source);
    eventually("the news from a process that lives on", || {
        timestamp(&index) > seen && host.leftovers().is_empty()
    });

    // This test again, as a process that ends straight after its last save.
    let mut child = host.command(std::env::current_exe().unwrap().to_str().unwrap());
    child
        .arg("the_librarys_saves_never_wait")
        .env(SOURCE, &host.source);
    assert!(child.output().unwrap().status.success());
    assert!(timestamp(&index) > text(host.root.join("seen")).parse().unwrap());
    assert_eq!(
        (host.leftovers(), lead(&host, "Packages")),
        (String::new(), 0.0)
    );
    host.assert_indexed(&[Format::Xpak.path("foo")]);
}

#[test]
fn an_rsync_mirror_gets_every_save() {
    for format in FORMATS {
        let (host, path) = (Host::with(format, &["foo"]), format.path("foo"));
        let mount = host.mount();
        let mirror = "rsync -a --exclude '.*' binpkgs/ mirror; diff -r -x '.*' binpkgs mirror";
        for turn in 0..3 {
            host.sh(&format!("echo {turn} >mnt/foo-1.0/USE; {mirror}"));
        }
        // What rsync compares, for more saves than there are seconds to run ahead by.
        let mut seen = HashSet::new();
        for turn in 100..200 {
            save(mount.join("foo-1.0/USE"), turn.to_string()).unwrap();
            let file = fs::metadata(host.source.join(&path)).unwrap();
            assert!(seen.insert((file.mtime(), file.len())));
            assert!(lead(&host, &path) <= 30.0);
        }
        host.sh(&format!("sync mnt; {mirror}"));
        assert_eq!(host.entries(&path), with(sample("foo"), "USE", "199"));
    }
}

#[test]
fn each_version_of_an_index_file_differs_from_the_last_in_mtime_or_length() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let (mount, mut last) = (host.mount(), std::collections::HashMap::new());
    for turn in 0..10 {
        save(mount.join("foo-1.0/USE"), turn.to_string()).unwrap();
        let lock = host.lock("Packages");
        for name in ["Packages", "Packages.gz"] {
            let file = fs::metadata(host.source.join(name)).unwrap();
            let version = (file.mtime(), file.len());
            assert_ne!(last.insert(name, version), Some(version));
        }
        host.assert_indexed(&[Format::Xpak.path("foo")]);
        drop(lock);
    }
}

#[test]
fn emerge_installs_a_package_that_was_saved_faster_than_the_clock() {
    for format in FORMATS {
        let host = Host::with_portage(format);
        host.portage("emerge -B foo");
        let _mount = host.mount();
        host.sh("for turn in {100..199}; do echo $turn >mnt/foo-1.0/CFLAGS; done; sync mnt");
        host.portage("emaint binhost --check; xpakfs check binpkgs; emerge -K foo");
        assert_eq!(host.installed("foo", "CFLAGS"), "199\n");
    }
}
