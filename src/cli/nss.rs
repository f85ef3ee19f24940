//! Users and groups in a binary that has glibc linked in.
//!
//! For a source such as `systemd` or `sss` in /etc/nsswitch.conf, glibc loads the host's module,
//! and with it the host's own glibc. A static binary can crash if that is another version.

use std::ffi::{c_char, c_int};

/// Has every lookup, std's of the home directory too, read only /etc/passwd and /etc/group. Since
/// glibc 2.34 that needs no module. Must be called before any thread is started.
#[allow(unsafe_code)]
pub fn use_files_only() {
    unsafe extern "C" {
        /// Declared in nss.h.
        fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
    }
    for database in [c"passwd", c"group"] {
        // SAFETY: both strings end in NUL, and no other thread is looking anything up.
        unsafe { __nss_configure_lookup(database.as_ptr(), c"files".as_ptr()) };
    }
}
