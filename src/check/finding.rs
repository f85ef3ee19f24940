//! What `check` has to say: a file, what is wrong with it, and the way out.

use std::fmt::{self, Display};
use std::path::PathBuf;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub path: PathBuf,
    pub problem: String,
    pub remedy: Remedy,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Remedy {
    Rebuild,
    /// For a package to be rebuilt that has a later build. Holds that build's file name.
    DeleteIfRebuiltAs(PathBuf),
    Edit,
    Restore,
    Save,
    Delete,
    Truncate(u64),
    Rename(PathBuf),
    Move(PathBuf),
    EditOrMove(PathBuf),
    Reindex,
    ReindexIfMeant,
    EditThenReindex,
    ReplaceLink,
    MendLink,
    Fix,
    Sign,
    SignFrom,
    Trust,
    /// For a keyring that emerge could not verify with. Holds the advice.
    Keyring(&'static str),
    BuildAsGpkg,
    NamePkgdir,
    Look,
    /// For a dependency that nothing meets. `missing` is the package or soname that it asks for.
    Supply {
        missing: String,
        advice: String,
    },
}

impl Finding {
    /// The package or soname that the finding is about, if it is an unmet dependency.
    pub fn missing(&self) -> Option<&str> {
        match &self.remedy {
            Remedy::Supply { missing, .. } => Some(missing),
            _ => None,
        }
    }
}

impl Remedy {
    /// Whether the finding says no more than that the index is behind.
    pub(super) fn is_for_index(&self) -> bool {
        matches!(
            self,
            Self::Reindex | Self::ReindexIfMeant | Self::EditThenReindex | Self::Fix
        )
    }

    /// Whether following the remedy means writing the index.
    pub(super) fn writes_index(&self) -> bool {
        self.is_for_index() || matches!(self, Self::Move(_) | Self::DeleteIfRebuiltAs(_))
    }

    /// Whether the package itself is at fault, rather than its stanza or its signature.
    pub(super) fn is_for_package(&self) -> bool {
        let is_for_signature = matches!(
            self,
            Self::Sign | Self::SignFrom | Self::Trust | Self::BuildAsGpkg | Self::Keyring(_)
        );
        !self.is_for_index() && !is_for_signature
    }
}

impl Display for Remedy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const REINDEX: &str = "run xpakfs check --reindex";
        match self {
            Self::Rebuild => write!(f, "rebuild it or fetch it again"),
            Self::DeleteIfRebuiltAs(later) => {
                let later = later.display();
                let rebuild = Self::Rebuild;
                write!(
                    f,
                    "if {later} replaces it, delete it and {REINDEX}, else {rebuild}"
                )
            }
            Self::Edit => write!(f, "correct it through a mount, or rebuild it"),
            Self::Restore => write!(f, "bring it back with xpakfs undo, or rebuild the package"),
            Self::Save => write!(f, "save any change, such as echo >>SLOT, in a mount"),
            Self::Delete => write!(f, "delete it"),
            Self::Truncate(len) => write!(f, "cut that off with truncate -s {len}"),
            Self::Rename(name) => write!(f, "rename it to {}", name.display()),
            Self::Move(path) => write!(f, "move it to {} and {REINDEX}", path.display()),
            Self::EditOrMove(path) => {
                write!(f, "correct CATEGORY, or {}", Self::Move(path.clone()))
            }
            Self::Reindex => write!(f, "{REINDEX}"),
            Self::ReindexIfMeant => {
                write!(f, "if it was changed on purpose {REINDEX}, else rebuild it")
            }
            Self::EditThenReindex => {
                write!(
                    f,
                    "correct its entries first, or --reindex drops the stanza"
                )
            }
            Self::ReplaceLink => write!(
                f,
                "publish a new index there, or replace the link with a copy of the file"
            ),
            Self::MendLink => write!(f, "restore its target, or delete the link and {REINDEX}"),
            Self::Fix => write!(f, "run xpakfs check --fix"),
            Self::Sign => write!(f, "run xpakfs sign --key KEY"),
            Self::SignFrom => write!(f, "run xpakfs sign --key KEY --from that key"),
            Self::Trust => write!(f, "import and trust that key, or rebuild it"),
            Self::Keyring(advice) => f.write_str(advice),
            Self::BuildAsGpkg => write!(f, "rebuild it as a gpkg"),
            Self::NamePkgdir => write!(f, "give the directory that holds the categories"),
            Self::Look => write!(f, "check its permissions and its disk"),
            Self::Supply { advice, .. } => f.write_str(advice),
        }
    }
}
