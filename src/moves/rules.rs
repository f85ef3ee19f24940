//! The lines that a run applies, and which of them each package gets.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{At, Errno, Error, Result};
use crate::format::Draft;
use crate::format::metadata::Updates;

#[derive(Default)]
pub struct Rules {
    /// Of each repository that has a `profiles/updates`, by the repository's name.
    by_repository: HashMap<String, Updates>,
    /// For the packages of any other repository.
    main: Updates,
    /// One message for each bad line, which names its file and number.
    pub faults: Vec<String>,
}

/// An ebuild repository, given as `DIR` or `NAME=DIR`.
struct Repository<'a> {
    dir: &'a Path,
    /// What Portage writes into the `repository` entry of its packages, if that is known.
    name: Option<String>,
}

impl Rules {
    /// The first repository is the main one, and one that is repeated counts once. Every package
    /// gets `lines` after its repository's.
    pub fn read(repositories: &[PathBuf], lines: &[String]) -> Result<Self> {
        let mut rules = Self::default();
        let mut for_all = Updates::default();
        for line in lines {
            let faults = for_all.read(line).into_iter();
            let faults = faults.map(|(_, fault)| format!("--rule '{line}': {fault}"));
            rules.faults.extend(faults);
        }
        rules.main = for_all.clone();
        let mut seen = HashSet::new();
        for (at, given) in repositories.iter().enumerate() {
            if !seen.insert(given) {
                continue;
            }
            let repository = Repository::new(given);
            let Some(files) = update_files(repository.dir)? else {
                continue;
            };
            let mut updates = Updates::default();
            for file in files {
                let faults = updates.read(&read_text(&file)?).into_iter();
                let file = file.display();
                let faults = faults.map(|(number, fault)| format!("{file}:{number}: {fault}"));
                rules.faults.extend(faults);
            }
            updates.extend(&for_all);
            let is_main = at == 0;
            let names = match repository.name {
                Some(name) => vec![name],
                // The main repository's lines reach its packages under any name.
                None if is_main => Vec::new(),
                None => guess_names(repository.dir),
            };
            for name in names {
                let own = rules.by_repository.entry(name);
                own.or_insert_with(|| updates.clone());
            }
            if is_main {
                rules.main = updates;
            }
        }
        Ok(rules)
    }

    /// The lines for the package with these entries.
    pub fn of(&self, draft: &Draft) -> &Updates {
        let own = self.by_repository.get(&draft.text("repository"));
        own.unwrap_or(&self.main)
    }
}

impl<'a> Repository<'a> {
    /// A directory that exists is taken whole, even if it has `=` in its path.
    fn new(given: &'a Path) -> Self {
        let bytes = given.as_os_str().as_bytes();
        match bytes.iter().position(|&byte| byte == b'=') {
            Some(equals) if !given.exists() => Self {
                dir: Path::new(OsStr::from_bytes(&bytes[equals + 1..])),
                name: Some(String::from_utf8_lossy(&bytes[..equals]).into_owned()),
            },
            _ => Self {
                dir: given,
                name: stated_name(given),
            },
        }
    }
}

/// The files in their order. `None` for a repository that has no folder for them.
fn update_files(repository: &Path) -> Result<Option<Vec<PathBuf>>> {
    let profiles = repository.join("profiles");
    if !profiles.is_dir() {
        let cause = "not an ebuild repository: it has no directory called profiles";
        return Err(Error::new(Errno::NOENT, cause)).at(repository);
    }
    let dir = profiles.join("updates");
    let children = match fs::read_dir(&dir) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(None);
        }
        children => children.at(&dir)?,
    };
    let names = children.map(|child| child.map(|child| child.file_name()));
    let mut names = names.collect::<Result<Vec<_>, _>>().at(&dir)?;
    names.retain(|name| !name.as_bytes().starts_with(b".") && dir.join(name).is_file());
    names.sort_by_cached_key(|name| (quarter(name).unwrap_or((u32::MAX, 0)), name.clone()));
    Ok(Some(names.iter().map(|name| dir.join(name)).collect()))
}

/// The year and the quarter in a name such as `3Q-2024`.
fn quarter(name: &OsStr) -> Option<(u32, u8)> {
    let (quarter, year) = name.to_str()?.split_once("Q-")?;
    let quarter = quarter
        .parse()
        .ok()
        .filter(|number| (1..=4).contains(number))?;
    Some((year.parse().ok()?, quarter))
}

/// The name that a repository gives itself.
fn stated_name(repository: &Path) -> Option<String> {
    let read = |file| read_text(&repository.join(file)).unwrap_or_default();
    let layout = read("metadata/layout.conf");
    let repo_name = read("profiles/repo_name");
    let mut settings = layout.lines().filter_map(|line| line.split_once('='));
    let in_layout = settings.rfind(|(key, _)| key.trim() == "repo-name");
    let name = in_layout.map_or(&*repo_name, |(_, name)| name);
    let name = name.split_whitespace().next()?;
    Some(name.trim_matches(['"', '\'']).to_owned())
}

/// Portage calls a repository that states no name after its section in `repos.conf`, which is
/// usually the directory's name. One from `PORTDIR_OVERLAY` gets `x-` before the directory's name.
fn guess_names(repository: &Path) -> Vec<String> {
    let dir = std::path::absolute(repository).unwrap_or_default();
    let name = dir.file_name().unwrap_or_default().display();
    log::warn!(
        "{0}: has no profiles/repo_name, so it is taken to be '{name}'; if repos.conf has another \
         name for it, use --repo NAME={0}",
        repository.display()
    );
    vec![name.to_string(), format!("x-{name}")]
}

/// The text with no byte-order mark, and with LF for every kind of line end that Portage takes.
fn read_text(file: &Path) -> Result<String> {
    let bytes = fs::read(file).at(file)?;
    let text = String::from_utf8_lossy(&bytes);
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
