//! `SEEK_DATA` and `SEEK_HOLE`, with which programs skip the holes of a sparse file.

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::*;

/// What both kinds of seek give from each offset up to `len`. ENXIO is `None`.
fn seeks(path: &Path, len: u64) -> [Vec<Option<u64>>; 2] {
    let file = File::open(path).unwrap();
    [SeekFrom::Data, SeekFrom::Hole].map(|from| {
        let found = (0..=len).map(|offset| match seek(&file, from(offset)) {
            Err(Errno::NXIO) => None,
            found => Some(found.unwrap()),
        });
        found.collect()
    })
}

/// The same for a file that has data at each letter and a hole at each dot.
fn expected(picture: &str) -> [Vec<Option<u64>>; 2] {
    let len = picture.len();
    let data = |from: usize| {
        picture[from..]
            .find(char::is_alphabetic)
            .map(|at| from + at)
    };
    let hole = |from: usize| picture[from..].find('.').map_or(len, |at| from + at);
    [
        (0..=len)
            .map(|from| data(from).map(|at| at as u64))
            .collect(),
        (0..=len)
            .map(|from| (from < len).then(|| hole(from) as u64))
            .collect(),
    ]
}

#[test]
fn seeks_find_each_hole_and_each_stretch_of_data() {
    let host = Host::new();
    let files = [
        ("..ab..c..", "2,2,6,1,9,0"),
        ("abc..d", "0,1,1,0,1,2,4,0,5,1"),
        ("....", "4,0"),
    ];
    let payload = files.iter().fold(Tar::default(), |tar, (picture, map)| {
        tar.pax("GNU.sparse.size", picture.len().to_string())
            .pax("GNU.sparse.map", map)
            .file(picture, picture.replace('.', ""))
    });
    put_payload(
        &host,
        Format::Xpak,
        "foo",
        &payload.file("whole", "whole").zstd(),
    );
    for options in ["rw", "ro"] {
        let mount = mount_images(&host, options);
        // An entry comes first, because ENOSYS for it would switch the request off.
        assert_eq!(seeks(&mount.join("foo/USE"), 4), expected("ssln"));
        for picture in files
            .map(|(picture, _)| picture)
            .into_iter()
            .chain(["whole"])
        {
            let found = seeks(&mount.join("foo/image").join(picture), picture.len() as u64);
            assert_eq!(found, expected(picture), "{picture}");
        }
    }
}

#[test]
fn cp_reads_none_of_a_large_hole() {
    let host = Host::new();
    host.sh(
        "mkdir tree; echo x | dd of=tree/file bs=1G seek=1 status=none; truncate -s 2G tree/file",
    );
    put_payload(&host, Format::Xpak, "foo", &tar_of(&host, "tree", "-S"));
    let mount = mount_images(&host, "");
    host.sh("cp mnt/foo/image/file copy");
    assert!(mount.figure("io", "wchar:") < 16 << 20);
    let copy = host.sh("stat -c %s copy; dd if=copy bs=1 skip=1G count=2 status=none");
    assert_eq!(copy, "2147483648\nx\n");
}
