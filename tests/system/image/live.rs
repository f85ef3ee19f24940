//! Saves leave an image alone, and rebuilds replace it whole.

use super::*;

fn inode(path: &Path) -> u64 {
    fs::metadata(path).unwrap().ino()
}

#[test]
fn a_save_here_or_elsewhere_leaves_open_files_and_the_cache_as_they_are() {
    let content = random_bytes(3_000_000);
    for (format, option) in [
        (Format::Xpak, ""),
        (Format::Gpkg, ""),
        (Format::Gpkg, "image_cache=0"),
    ] {
        let host = Host::new();
        put_payload(&host, format, "foo", &one_file(format, &content));
        let mount = mount_images(&host, option);
        let other = host.start("xpakfs -f binpkgs", "other");
        let path = mount.join("foo/image/file");
        let (mut open, before) = (File::open(&path).unwrap(), inode(&path));

        // This much moves a gpkg's image within its file.
        save(mount.join("foo/NEW"), random_bytes(5000)).unwrap();
        assert_eq!(inode(&path), before);
        save(other.join("foo/USE"), "doc").unwrap();
        eventually("the other's save", || text(mount.join("foo/USE")) == "doc");
        host.sh("ls -l mnt/foo");
        assert_eq!(inode(&path), before);

        let mut read = Vec::new();
        open.read_to_end(&mut read).unwrap();
        assert!(read == content);
        assert_eq!(unpackings(&mount), 1);
    }
}

#[test]
fn a_rebuild_shows_and_an_open_file_never_gets_its_bytes() {
    // Both payloads have one length.
    let [old, new] = [b'o', b'n'].map(|byte| vec![byte; 3_000_000]);
    let package = |content: &[u8]| {
        xpak(
            &sample("foo"),
            &Tar::default().file("file", content).plain(),
        )
    };
    for option in ["rw", "ro", "allow_root", "image_cache=0"] {
        for is_in_place in [false, true] {
            let host = Host::new();
            host.put("foo.xpak", &package(&old));
            let mount = mount_images(&host, option);
            let path = mount.join("foo/image/file");
            let (mut open, mut read) = (File::open(&path).unwrap(), vec![0; 10]);
            open.read_exact(&mut read).unwrap();

            if is_in_place {
                fs::write(host.source.join("foo.xpak"), package(&new)).unwrap();
            } else {
                host.put("foo.xpak", &package(&new));
            }
            eventually("the rebuild", || {
                let is_new = fs::metadata(&path)
                    .is_ok_and(|now| now.ino() != open.metadata().unwrap().ino());
                is_new && fs::read(&path).unwrap() == new
            });
            match open.read_to_end(&mut read) {
                Ok(_) => assert!(read == old),
                Err(_) => assert!(option == "image_cache=0" && old.starts_with(&read)),
            }
        }
    }
}

#[test]
fn an_image_follows_its_package_from_damaged_to_sound_to_bare() {
    let host = Host::new();
    let payload = one_file(Format::Xpak, b"text");
    put_payload(&host, Format::Xpak, "foo", &payload[..payload.len() - 1]);
    let mount = mount_images(&host, "");
    let image = mount.join("foo/image");
    assert_eq!(errno(fs::read_dir(&image)), libc::EIO);
    put_payload(&host, Format::Xpak, "foo", &payload);
    eventually("the sound payload", || image.join("file").exists());
    host.put("foo.xpak", &blob(&sample("foo")));
    eventually("the image to go", || !image.exists());
}
