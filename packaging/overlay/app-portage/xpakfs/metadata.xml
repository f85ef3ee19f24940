<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE pkgmetadata SYSTEM "https://www.gentoo.org/dtd/metadata.dtd">
<pkgmetadata>
	<!-- maintainer-needed -->
	<longdescription lang="en">
		A FUSE filesystem that shows each binary package in a PKGDIR as a folder
		of its metadata, which ordinary tools can search and edit. Its commands
		also check, index and sign a binhost, apply package moves and undo edits.
	</longdescription>
</pkgmetadata>
