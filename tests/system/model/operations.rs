//! Random file operations and outside changes, compared after each step with a simple model,
//! through the mount and on disk.

use std::collections::BTreeMap;

use crate::support::*;

const ENTRIES: [&str; 4] = ["USE", "RDEPEND", "NOTES", "OTHER"];
const SCRATCH: [&str; 3] = ["USE~", ".swp", "x.tmp"];

#[derive(Default)]
struct Model {
    package: BTreeMap<String, Vec<u8>>,
    scratch: BTreeMap<String, Vec<u8>>,
    /// The scratch name to which each hidden entry was renamed.
    set_aside: BTreeMap<String, String>,
}

impl Model {
    fn visible(&self) -> BTreeMap<String, Vec<u8>> {
        let shown = self
            .package
            .iter()
            .filter(|(name, _)| !self.set_aside.contains_key(*name));
        shown
            .chain(&self.scratch)
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect()
    }

    fn write(&mut self, name: &str, value: Vec<u8>) {
        self.set_aside.remove(name);
        let files = if SCRATCH.contains(&name) {
            &mut self.scratch
        } else {
            &mut self.package
        };
        files.insert(name.to_owned(), value);
    }

    fn remove(&mut self, name: &str) {
        self.package.retain(|entry, _| {
            entry != name
                && self
                    .set_aside
                    .get(entry)
                    .is_none_or(|scratch| scratch != name)
        });
        self.set_aside.retain(|_, scratch| scratch != name);
        self.scratch.remove(name);
    }

    fn rename(&mut self, from: &str, to: &str, value: Vec<u8>) {
        if !SCRATCH.contains(&to) {
            self.remove(from);
        } else {
            self.remove(to);
            self.set_aside
                .values_mut()
                .filter(|scratch| *scratch == from)
                .for_each(|scratch| *scratch = to.to_owned());
            if self.scratch.remove(from).is_none() {
                self.set_aside.insert(from.to_owned(), to.to_owned());
            }
        }
        self.write(to, value);
    }
}

fn step(
    random: &mut fastrand::Rng,
    model: &mut Model,
    host: &Host,
    format: Format,
    folder: &Path,
) -> String {
    let all = [&ENTRIES[..], &SCRATCH].concat();
    let [name, other] = [(); 2].map(|()| *random.choice(&all).unwrap());
    let len = *random.choice(&[0, 1, 7, 7, 5000, 70_000]).unwrap();
    let bytes: Vec<u8> = (0..len).map(|_| random.alphanumeric() as u8).collect();
    let (file, old) = (folder.join(name), model.visible().get(name).cloned());
    let open = |options: &mut fs::OpenOptions| options.write(true).open(&file).unwrap();
    // fsync, because a change with no write behind it would otherwise land a moment later.
    let finish = |file: File| file.sync_all().and_then(|()| close(file)).unwrap();

    let kind = random.usize(..9);
    match (kind, old) {
        (0, _) => {
            let mut file = open(File::options().create(true).truncate(true));
            file.write_all(&bytes).map(|()| finish(file)).unwrap();
            model.write(name, bytes);
        }
        (1, old) => {
            let mut file = open(File::options().create(true).append(true));
            file.write_all(&bytes).map(|()| finish(file)).unwrap();
            model.write(name, [old.unwrap_or_default(), bytes].concat());
        }
        (2, Some(mut value)) => {
            let (file, offset) = (open(&mut File::options()), random.usize(..value.len() + 9));
            file.write_all_at(b"patch", offset as u64)
                .and_then(|()| close(file))
                .unwrap();
            value.resize(value.len().max(offset + 5), 0);
            value[offset..offset + 5].copy_from_slice(b"patch");
            model.write(name, value);
        }
        (3, Some(mut value)) => {
            nix::unistd::truncate(&file, len).unwrap();
            value.resize(len as usize, 0);
            model.write(name, value);
        }
        (4, Some(_)) => {
            fs::remove_file(file).unwrap();
            model.remove(name);
        }
        (5 | 6, Some(value)) if name != other => {
            fs::rename(file, folder.join(other)).unwrap();
            model.rename(name, other, value);
        }
        (7 | 8, _) => {
            // The outside change rewrites the index, which would hide a wrong stanza.
            File::open(folder).unwrap().sync_all().unwrap();
            host.assert_indexed(&[format.path("foo")]);
            let entry = random.choice(ENTRIES).unwrap().to_owned();
            let before = if random.bool() {
                model.package.insert(entry.clone(), bytes)
            } else {
                model.package.remove(&entry)
            };
            if before.as_ref() != model.package.get(&entry) {
                model.set_aside.remove(&entry);
            }
            let package = format.build(&model.package.clone().into_iter().collect(), PAYLOAD);
            if kind == 7 {
                host.put(&format.path("foo"), &package)
            } else {
                // In place, but never empty, which would take the folder away for a moment.
                let path = host.source.join(format.path("foo"));
                let mut file = File::options().write(true).open(path).unwrap();
                file.write_all(&package).unwrap();
                file.set_len(package.len() as u64).unwrap();
            }
            let sizes = || {
                all.iter().map(|name| {
                    fs::metadata(folder.join(name))
                        .ok()
                        .map(|file| file.len() as usize)
                })
            };
            eventually("the outside change", || {
                sizes().eq(all
                    .iter()
                    .map(|&name| model.visible().get(name).map(Vec::len)))
            });
            host.write_index(&[format.path("foo")]);
        }
        (_, None) => assert_eq!(errno(fs::remove_file(file)), libc::ENOENT),
        _ => {}
    }
    format!("{kind} {name} {other} {len}")
}

#[test]
fn the_mount_and_the_package_follow_the_model() {
    for seed in super::seeds() {
        let (mut random, format) = (fastrand::Rng::with_seed(seed), FORMATS[seed as usize % 2]);
        let (host, mut model, mut steps) = (Host::new(), Model::default(), Vec::new());
        let path = host.add(format, "foo", &entries(&[]));
        host.write_index(std::slice::from_ref(&path));
        let mount = host.mount();
        let folder = mount.join("foo-1.0");
        for _ in 0..150 {
            steps.push(step(&mut random, &mut model, &host, format, &folder));
            let shown: BTreeMap<_, _> = names(&folder)
                .into_iter()
                .map(|name| (name.clone(), fs::read(folder.join(name)).unwrap()))
                .collect();
            assert!(
                shown == model.visible(),
                "the mount, seed {seed}: {steps:?}"
            );
            assert!(
                host.entries(&path).into_iter().collect::<BTreeMap<_, _>>() == model.package,
                "the package, seed {seed}: {steps:?}"
            );
        }
        mount.finish();
        host.assert_indexed(&[path]);
    }
}
