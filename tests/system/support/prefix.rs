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
