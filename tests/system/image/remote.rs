//! The recipe for a remote binhost, and the costs that it states, against nginx on loopback.

use std::net::TcpListener;
use std::process::Child;

use super::*;

const PAYLOAD_LEN: usize = 8 << 20;

/// Serves the host's SOURCE, and logs the path and the bytes sent of each request in `requests`.
struct Nginx(Child);

impl Nginx {
    /// Puts the server's address in `URL` for the host's transcripts.
    fn start(host: &Host) -> Self {
        let free = TcpListener::bind("127.0.0.1:0").and_then(|socket| socket.local_addr());
        let address = free.unwrap();
        host.sh(&format!(
            "echo export URL=http://{address} no_proxy=127.0.0.1 >env
            cat >nginx.conf <<'EOF'
            daemon off; master_process off; pid pid; events {{}}
            http {{
                client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
                uwsgi_temp_path .; scgi_temp_path .;
                log_format costs '$uri $body_bytes_sent'; access_log requests costs;
                server {{ listen {address}; root binpkgs; autoindex on; }}
            }}\nEOF"
        ));
        let arguments = "-p ./ -c nginx.conf -e nginx.log".split(' ');
        let server = Self(host.command("nginx").args(arguments).spawn().unwrap());
        eventually("nginx to listen", || host.root.join("pid").exists());
        server
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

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
    let _server = Nginx::start(&host);
    host.assert_transcripts_hold("docs/recipes.md", "console remote");

    let log = text(host.root.join("requests"));
    for (_, name) in others {
        let requests = log.lines().filter(|line| line.contains(name));
        let sent = requests.map(|line| line.split_once(' ').unwrap().1.parse().unwrap());
        let sent: Vec<usize> = sent.collect();
        assert!((3..=16).contains(&sent.len()), "{log}");
        assert!(sent.iter().sum::<usize>() < PAYLOAD_LEN / 8, "{log}");
    }
}
