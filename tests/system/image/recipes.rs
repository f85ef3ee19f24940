//! The transcripts about images are run. They need packages with files outside any prefix, so
//! their blocks are marked apart from those that run on Portage's.

use super::*;

const TREES: &str = "mkdir -p gcc-15.2.0/usr/lib/gcc/x86_64-pc-linux-gnu/15 busybox-1.37.0/bin
    mkdir -p foo-1.0-{1,2}/{etc,usr/bin}; touch foo-1.0-{1,2}/usr/bin/foo
    echo 'ssl = no' >foo-1.0-1/etc/foo.conf; echo 'ssl = yes' >foo-1.0-2/etc/foo.conf
    cp $(command -v busybox) busybox-1.37.0/bin
    cd gcc-15.2.0/usr/lib/gcc/*/15; touch libstdc++.so.6.0.34
    ln -s libstdc++.so.6.0.34 libstdc++.so.6; ln -s libstdc++.so.6.0.34 libstdc++.so";

#[test]
fn the_recipes_hold() {
    let host = Host::new();
    host.sh(TREES);
    for name in ["gcc-15.2.0", "busybox-1.37.0", "foo-1.0-1", "foo-1.0-2"] {
        put_payload(&host, Format::Xpak, name, &tar_of(&host, name, "--zstd"));
    }
    host.assert_transcripts_hold("docs/image.md", "console image");
}

#[test]
fn the_demo_shows_an_image() {
    let output = Host::new().sh(&format!("XPAKFS='{XPAKFS}' '{PROJECT}/scripts/demo'"));
    assert_has(&output, "\nHello from foo-1.0\n");
}
