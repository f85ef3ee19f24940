//! HTTP clients and rsync mirrors get every edit, however quickly saves follow each other.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::time::SystemTime;

use crate::support::*;

/// Python's own web server on loopback, which honours `If-Modified-Since`.
struct Server {
    child: Child,
    url: String,
}

impl Server {
    fn start(host: &Host) -> Self {
        let mut child = host
            .command("python3")
            .args("-u -m http.server -b 127.0.0.1 -d binpkgs 0".split(' '))
            .stdout(Stdio::piped())
            .stderr(File::create(host.root.join("requests")).unwrap())
            .spawn()
            .unwrap();
        let mut greeting = String::new();
        let mut output = BufReader::new(child.stdout.as_mut().unwrap());
        output.read_line(&mut greeting).unwrap();
        let url = greeting.split(['(', ')']).nth(1).unwrap().to_owned();
        Self { child, url }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

#[track_caller]
fn assert_not_far_ahead(host: &Host, path: &str) {
    let mtime = fs::metadata(host.source.join(path)).unwrap().modified();
    let lead = mtime.unwrap().duration_since(SystemTime::now());
    assert!(lead.unwrap_or_default().as_secs_f64() <= 30.0, "{path}");
}

#[test]
fn an_http_client_gets_the_final_index_and_then_304() {
    let (host, client) = (
        Host::with_portage(Format::Gpkg),
        Host::with_portage(Format::Gpkg),
    );
    host.portage("emerge -B foo");
    let server = Server::start(&host);
    client.sh(&format!(
        r#"cat >prefix/etc/portage/binrepos.conf <<'EOF'
[test]
sync-uri = {}
verify-signature = false
EOF
        cat >>prefix/etc/portage/make.conf <<'EOF'
FETCHCOMMAND="busybox wget -q -O \${{DISTDIR}}/\${{FILE}} \${{URI}}"
RESUMECOMMAND="${{FETCHCOMMAND}}"
EOF"#,
        server.url
    ));
    let emerge =
        |arguments: &str| client.portage(&format!("no_proxy=127.0.0.1 emerge {arguments}"));
    let assert_installs = |cflags: &str| {
        emerge("-G foo");
        assert_eq!(client.installed("foo", "CFLAGS"), cflags);
    };

    let mount = host.mount();
    host.sh("echo -O1 >mnt/foo-1.0/CFLAGS");
    emerge("-pG foo");
    host.sh("echo -O3 >mnt/foo-1.0/CFLAGS");
    mount.finish();
    assert_installs("-O3\n");
    host.sh("xpakfs undo --last 1 binpkgs");
    assert_installs("-O1\n");

    emerge("-pG foo");
    let requests = text(host.root.join("requests"));
    assert_has(
        requests.lines().last().unwrap(),
        "Packages.gz HTTP/1.1\" 304",
    );
    host.portage("emaint binhost --check; xpakfs check binpkgs");
}

#[test]
fn every_version_of_the_index_is_news_to_whoever_has_an_earlier_one() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let timestamp = || -> i64 {
        host.index()
            .split([' ', '\n'])
            .nth(1)
            .unwrap()
            .parse()
            .unwrap()
    };
    let assert_news_since = |seen: i64| {
        host.assert_indexed(&[&path]);
        assert!(timestamp() > seen);
        assert_not_far_ahead(&host, "Packages");
    };
    // More writes than there are seconds to run ahead by.
    let package = xpakfs::Package::open(host.source.join(&path)).unwrap();
    for turn in 0..34 {
        let seen = timestamp();
        package.write("USE", turn.to_string()).unwrap();
        assert_news_since(seen);
    }

    let mount = host.mount();
    for turn in ["a", "b", "c"] {
        save(mount.join("foo-1.0/USE"), turn).unwrap();
        assert_has(&host.index(), &host.stanza(&path));
    }
    let seen = timestamp();
    save(mount.join("foo-1.0/USE"), "live").unwrap();
    eventually("the news", || host.leftovers().is_empty());
    assert_news_since(seen);

    let seen = timestamp();
    save(mount.join("foo-1.0/USE"), "last").unwrap();
    mount.finish();
    assert_news_since(seen);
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
        let mut seen = std::collections::HashSet::new();
        for turn in 100..200 {
            save(mount.join("foo-1.0/USE"), turn.to_string()).unwrap();
            let file = fs::metadata(host.source.join(&path)).unwrap();
            assert!(seen.insert((file.mtime(), file.len())));
            assert_not_far_ahead(&host, &path);
        }
        host.sh(&format!("sync mnt; {mirror}"));
        assert_eq!(host.entries(&path), with(sample("foo"), "USE", "199"));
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
