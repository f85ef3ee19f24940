//! `-o image`, judged by GNU tar and rpm. This file builds payloads and compares trees.

mod cache;
mod faithful;
mod live;
mod recipes;
mod remote;
mod rpm;
mod safe;
mod sparse;
mod streams;
mod xattrs;

use crate::support::*;

const NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// A payload's members, written by hand so that they can be what tar would not write.
#[derive(Default)]
struct Tar(Vec<u8>);

impl Tar {
    fn header(mut self, kind: u8, path: &str, target: &str, size: u64) -> Self {
        let mut header = tar::Header::new_gnu();
        let fields = header.as_old_mut();
        fields.name[..path.len()].copy_from_slice(path.as_bytes());
        fields.linkname[..target.len()].copy_from_slice(target.as_bytes());
        fields.linkflag = [kind];
        header.set_mode(0o755);
        header.set_size(size);
        header.set_cksum();
        self.0.extend(header.as_bytes());
        self
    }

    fn member(self, kind: u8, path: &str, content: &[u8]) -> Self {
        let mut bytes = self.header(kind, path, "", content.len() as u64).0;
        bytes.extend(content);
        bytes.resize(bytes.len().next_multiple_of(512), 0);
        Self(bytes)
    }

    fn file(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.member(b'0', path, content.as_ref())
    }

    /// A pax header, which applies to the next member.
    fn pax(self, key: &str, value: impl AsRef<[u8]>) -> Self {
        let record = [key.as_bytes(), b"=", value.as_ref(), b"\n"].concat();
        let len = format!("{:08} ", record.len() + 9);
        self.member(b'x', "pax", &[len.as_bytes(), &record].concat())
    }

    fn directory(self, path: &str) -> Self {
        self.header(b'5', path, "", 0)
    }

    fn hard_link(self, path: &str, target: &str) -> Self {
        self.header(b'1', path, target, 0)
    }

    fn symlink(self, path: &str, target: &str) -> Self {
        self.header(b'2', path, target, 0)
    }

    fn plain(self) -> Vec<u8> {
        [self.0, vec![0; 1024]].concat()
    }

    fn zstd(self) -> Vec<u8> {
        filter("zstd", "-c", &self.plain())
    }
}

/// What GNU tar makes of a directory of the host's.
fn tar_of(host: &Host, dir: &str, options: &str) -> Vec<u8> {
    host.sh(&format!("tar -cf built {options} -C {dir} ."));
    fs::read(host.root.join("built")).unwrap()
}

/// Puts in a package whose folder is called `name`.
fn put_payload(host: &Host, format: Format, name: &str, payload: &[u8]) {
    let extension = match format {
        Format::Xpak => "xpak",
        Format::Gpkg => "gpkg.tar",
    };
    let package = format.build(&sample(name), payload);
    host.put(&format!("{name}.{extension}"), &package);
}

/// The payload of one file, which is `image/file` in a folder.
fn one_file(format: Format, content: &[u8]) -> Vec<u8> {
    let top = if format == Format::Gpkg { "image" } else { "." };
    Tar::default().file(&format!("{top}/file"), content).zstd()
}

/// Mounts with a log that tells of each unpacking, and with the cache in the host's `tmp`.
fn mount_images(host: &Host, options: &str) -> Mount {
    fs::create_dir_all(host.root.join("tmp")).unwrap();
    let environment = "TMPDIR=tmp RUST_LOG=error,xpakfs=warn,xpakfs::vfs::image=debug";
    let command = format!("env {environment} xpakfs -f -o image,{options} binpkgs");
    host.start(&command, "mnt")
}

fn unpackings(mount: &Mount) -> usize {
    mount.log().matches("debug: unpacking").count()
}

fn complaints(mount: &Mount) -> Vec<String> {
    let log = mount.log();
    let lines = log.lines().filter(|line| !line.contains("debug: "));
    lines.map(str::to_owned).collect()
}

/// All that can be said of the files below a directory. Hard links show as a shared first name.
fn describe(host: &Host, dir: &str) -> String {
    // Only root's tar keeps the owners.
    let is_root = rustix::process::geteuid().is_root();
    let owner = if is_root { "%U:%G" } else { "" };
    host.sh(&format!(
        "cd '{dir}'; export LC_ALL=C
        find . -mindepth 1 -type d -printf '%p %y %m {owner} %n\\n' | sort
        find . ! -type d -printf '%p %y %m {owner} %n %s %T@ %l\\n' | sort
        find . -type f -links +1 -printf '%p %i\\n' | sort |
            awk '!($NF in first) {{ first[$NF] = $1 }} {{ print $1, first[$NF] }}'
        find . -type f -exec cksum {{}} + | sort -k 3 | cat -v"
    ))
}

/// Compares an image with what GNU tar makes of the archive.
#[track_caller]
fn assert_extracts_alike(host: &Host, payload: &[u8], tar_options: &str, image: &str) {
    fs::write(host.root.join("payload"), payload).unwrap();
    host.sh(&format!(
        "[ ! -e judged ] || chmod -R u+rwx judged; rm -rf judged; mkdir judged; umask 022
        tar -xpf payload --numeric-owner -C judged {tar_options}"
    ));
    assert_eq!(describe(host, image), describe(host, "judged"), "{image}");
}

/// All extended attributes below a directory, by file.
fn dump_xattrs(host: &Host, dir: &str) -> String {
    host.sh(&format!(
        "cd {dir}; find * | sort | xargs getfattr -h -d -m - -e hex"
    ))
}
