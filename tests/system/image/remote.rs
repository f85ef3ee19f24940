//! The recipe for a remote binhost, and the costs that it states, against nginx on loopback.

use super::*;
use crate::clients::server::Server;

const PAYLOAD_LEN: usize = 8 << 20;

#[test]
fn the_recipe_holds_and_fetches_little_of_a_package() {
    let host = Host::new();
    let files = Tar::default().file("image/etc/foo.conf", "ssl = yes\n");
    let foo = Format::Gpkg.build(&sample("foo"), &files.zstd());
    host.put(&Format::Gpkg.path("foo"), &foo);
    let others = [(Format::Gpkg, "bar"), (Format::Xpak, "baz")];
    for (format, name) in others {
        let entries = with(sample(name), "USE", "doc\n");
        let package = format.build(&entries, &random_bytes(PAYLOAD_LEN));
        host.put(&format.path(name), &package);
    }
    let server = Server::nginx(&host);
    host.sh(&format!(
        "echo export URL=http://{} no_proxy=127.0.0.1 >env",
        server.address
    ));
    host.assert_transcripts_hold("docs/image.md", "console remote");

    let log = text(&server.log);
    for (_, name) in others {
        let requests = log.lines().filter(|line| line.contains(name));
        // The tenth field is the number of bytes sent.
        let sent = requests.map(|line| line.split(' ').nth(9).unwrap().parse().unwrap());
        let sent: Vec<usize> = sent.collect();
        assert!((3..=16).contains(&sent.len()), "{log}");
        assert!(sent.iter().sum::<usize>() < PAYLOAD_LEN / 8, "{log}");
    }
}
