//! `xpakfs move`.
