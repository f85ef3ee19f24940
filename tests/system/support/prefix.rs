//! The real Portage, in a prefix whose PKGDIR is the host's SOURCE.

use super::*;

impl Host {
    pub fn with_portage(format: Format) -> Self {
        let host = Self::new();
        let format = format!("{format:?}").to_lowercase();
        host.sh(&format!(
            "'{PROJECT}/scripts/portage-prefix' .
            echo BINPKG_FORMAT={format} >>prefix/etc/portage/make.conf"
        ));
        host
    }

    /// Whether the Portage under test has `feature`. `since` is the oldest tested version that has
    /// it. A test that goes without is named aloud.
    pub fn portage_has(feature: &str, since: &str) -> bool {
        let Ok(version) = std::env::var("XPAKFS_PORTAGE") else {
            return true;
        };
        let numbers = |version: &str| -> Vec<u32> {
            let parts = version.split('.');
            parts.map(|part| part.parse().unwrap()).collect()
        };
        let has_it = numbers(&version) >= numbers(since);
        if !has_it {
            skipped(&format!("Portage {version} lacks {feature}"));
        }
        has_it
    }

    /// If this host has a Portage, has `scripts/test` run the present test with the old ones too.
    pub(super) fn note_use_of_portage(&self) {
        if let Some(list) = std::env::var_os("XPAKFS_PORTAGE_TESTS")
            && self.root.join("prefix/etc/portage/make.profile").exists()
        {
            let test = thread::current();
            let name = test.name().expect("only a test's own thread has its name");
            let mut list = File::options().append(true).open(list).unwrap();
            list.write_all(format!("{name}\n").as_bytes()).unwrap();
        }
    }

    #[track_caller]
    pub fn portage(&self, script: &str) -> String {
        self.sh(&format!(". ./env; {script}"))
    }

    /// What emerge recorded when it installed `app-misc/NAME-1.0`.
    pub fn installed(&self, name: &str, entry: &str) -> String {
        text(
            self.root
                .join(format!("prefix/var/db/pkg/app-misc/{name}-1.0/{entry}")),
        )
    }
}
