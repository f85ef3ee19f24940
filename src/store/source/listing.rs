//! Which files an index lists.

use std::collections::BTreeSet;
use std::path::Path;

use crate::error::{At, Error, Result};
use crate::store::index;

#[derive(Default)]
pub struct Listing {
    /// Boxed, because a joined `PathBuf` has spare room and an index may list 50,000.
    pub files: BTreeSet<Box<Path>>,
    /// Why the index could not be read to its end.
    pub failure: Option<Error>,
}

impl Listing {
    /// The wanted files of the index in `dir`, which may be a symlink. `None` if there is no index.
    pub fn read(dir: &Path, is_wanted: impl Fn(&Path) -> bool) -> Option<Self> {
        let (path, mut files) = (dir.join(index::PLAIN), Vec::new());
        let opened = index::open_following(&path).transpose()?;
        let header: Result<_> = opened.and_then(|opened| {
            index::read(&opened.file, |stanza, _| {
                let file = index::package_of(dir, stanza).filter(|file| is_wanted(file));
                files.extend(file.as_deref().map(Box::from));
            })
            .at(&path)
        });
        // Text that has no stanza is another program's file, whatever else is odd about it.
        let is_foreign = |error: &Error| error.is_damage() && files.is_empty();
        let failure = header.err().filter(|error| !is_foreign(error));
        // A set that is built at once has full nodes.
        let files = BTreeSet::from_iter(files);
        Some(Self { files, failure })
    }

    /// Whether it lists the file `path`, or a file below the directory `path`.
    pub fn leads_to(&self, path: &Path) -> bool {
        let mut from_path = self.files.range(Box::from(path)..);
        from_path.next().is_some_and(|file| file.starts_with(path))
    }
}
