//! Real web servers on loopback, with their default caching, and Portage as their client.

use std::net::{TcpListener, TcpStream};
use std::process::Child;

use crate::support::*;

/// Serves a host's SOURCE from one process, until it is dropped.
pub struct Server {
    child: Child,
    pub address: String,
    /// One line for each request, in the common log format.
    pub log: PathBuf,
}

impl Server {
    pub fn apache(host: &Host) -> Self {
        Self::start(host, "apache2 -X -f", |dir, address| {
            format!(
                "LoadModule mpm_prefork_module /usr/lib/apache2/modules/mod_mpm_prefork.so
                LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
                ServerName localhost
                ServerRoot {dir}
                DefaultRuntimeDir {dir}
                PidFile pid
                ErrorLog errors
                TransferLog requests
                User #65534
                Group #65534
                Listen {address}
                DocumentRoot {}\n",
                host.source.display()
            )
        })
    }

    pub fn nginx(host: &Host) -> Self {
        Self::start(host, "nginx -e stderr -c", |dir, address| {
            let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
            let temporary = temporary.map(|name| format!("{name}_temp_path {dir}/{name};"));
            format!(
                "daemon off; master_process off; pid {dir}/pid; events {{}}
                http {{
                    access_log {dir}/requests; {}
                    server {{ listen {address}; root {}; autoindex on; }}
                }}",
                temporary.concat(),
                host.source.display()
            )
        })
    }

    /// `command` lacks only the file that `configuration` fills, given a directory and an address.
    fn start(host: &Host, command: &str, configuration: impl Fn(&str, &str) -> String) -> Self {
        let (program, arguments) = command.split_once(' ').unwrap();
        let dir = host.root.join(program);
        fs::create_dir(&dir).unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr();
        let address = address.unwrap().to_string();
        let file = dir.join("conf");
        fs::write(&file, configuration(dir.to_str().unwrap(), &address)).unwrap();
        let mut command = host.command(program);
        command.args(arguments.split(' ')).arg(file);
        let mut server = Self {
            child: command.spawn().unwrap(),
            address,
            log: dir.join("requests"),
        };
        eventually(program, || {
            assert_eq!(server.child.try_wait().unwrap(), None);
            dir.join("pid").exists() && TcpStream::connect(&server.address).is_ok()
        });
        server
    }

    /// A host whose Portage has this server as its binhost.
    pub fn client(&self) -> Host {
        let client = Host::with_portage(Format::Gpkg);
        client.sh(&format!(
            r#"echo export no_proxy=127.0.0.1 >>env
            cat >prefix/etc/portage/binrepos.conf <<'EOF'
[test]
sync-uri = http://{}
verify-signature = false
EOF
            cat >>prefix/etc/portage/make.conf <<'EOF'
FETCHCOMMAND="busybox wget -q -Y off -O \${{DISTDIR}}/\${{FILE}} \${{URI}}"
RESUMECOMMAND="${{FETCHCOMMAND}}"
EOF"#,
            self.address
        ));
        client
    }

    pub fn last_request(&self) -> String {
        text(&self.log).lines().last().unwrap().to_owned()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
