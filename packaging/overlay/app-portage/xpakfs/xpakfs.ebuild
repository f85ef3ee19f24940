# Copyright 2026 The xpakfs authors
# Distributed under the terms of the MIT License

EAPI=8

DESCRIPTION="Mount binary packages as folders and edit their metadata with ordinary tools"
HOMEPAGE="https://wiki.gentoo.org/wiki/No_homepage"
SRC_URI="${P}.tar.xz"

LICENSE="MIT"
# Dependent crate licenses
LICENSE+=" Apache-2.0 BSD BSD-2 BZIP2 MIT Unicode-3.0 ZLIB"
SLOT="0"
KEYWORDS="~amd64 ~x86"
IUSE="test"
RESTRICT="fetch !test? ( test )"

# fusermount3 mounts for ordinary users, and mount.fuse3 for fstab.
RDEPEND="sys-fs/fuse:3"
BDEPEND="
	|| (
		>=dev-lang/rust-bin-1.95:*
		>=dev-lang/rust-1.95:*
	)
	test? ( app-arch/lzop )
"

# rustc does not use CFLAGS.
QA_FLAGS_IGNORED="usr/bin/${PN}"

pkg_nofetch() {
	einfo "Copy ${P}.tar.xz, which scripts/dist wrote beside this overlay,"
	einfo "into your DISTDIR."
}

src_configure() {
	# The man page and the completions come from running the new binary.
	[[ ${CBUILD:-${CHOST}} == "${CHOST}" ]] || die "${PN} cannot be cross-compiled"

	export CARGO_HOME="${T}/cargo" CARGO_TARGET_DIR="${S}/target"
	# Portage strips, according to FEATURES.
	export CARGO_PROFILE_RELEASE_STRIP=false
	# rustc cannot link the bundled zstd if the C compiler leaves it as LTO bytecode.
	export CFLAGS="${CFLAGS} -fno-lto"

	local flag
	for flag in ${LDFLAGS}; do
		RUSTFLAGS+=" -C link-arg=${flag}"
	done
	export RUSTFLAGS

	if [[ " ${MAKEOPTS}" =~ .*[[:space:]](-j|--jobs=?)[[:space:]]*([0-9]+) ]]; then
		export CARGO_BUILD_JOBS="${BASH_REMATCH[2]}"
	fi
}

src_compile() {
	cargo build --frozen --release || die "cargo build failed"
}

src_test() {
	# The system tests need mounts, root and dozens of other programs.
	cargo test --frozen --lib || die "cargo test failed"
}

src_install() {
	XPAKFS=target/release/${PN} DESTDIR=${D} PREFIX=${EPREFIX}/usr scripts/install || die

	dodoc -r README.md docs
	# The pages link to each other by file name.
	docompress -x /usr/share/doc/${PF}
}
