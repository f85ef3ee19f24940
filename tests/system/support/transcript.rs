//! Running the manual's transcripts.

use super::*;

impl Host {
    /// Runs a page's blocks of the kind `fence` in order, and compares what each command prints,
    /// on standard error too. Indented lines continue a command.
    pub fn assert_transcripts_hold(&self, page: &str, fence: &str) {
        let page = text(Path::new(PROJECT).join(page));
        let fence = format!("```{fence}\n");
        let blocks = page
            .split(&fence)
            .skip(1)
            .map(|rest| rest.split_once("```").unwrap().0);
        let transcript = blocks
            .collect::<String>()
            .replace("/var/cache/binpkgs", "binpkgs")
            .replace("/var/db/repos/gentoo", "repo")
            .replace("/mnt/x", "mnt");
        let transcript = format!("\n{transcript}").replace("$ umount", "$ fusermount3 -uz");

        let steps: Vec<_> = transcript.split("\n$ ").skip(1).collect();
        assert!(steps.len() > 3);
        for step in steps {
            let mut line_ends = step.match_indices('\n').map(|(at, _)| at);
            let end = line_ends.find(|&at| !step[at..].starts_with("\n  "));
            let (command, expected) = end.map_or((step, ""), |at| (&step[..at], &step[at + 1..]));
            let outcome = self.run(&format!("exec 2>&1; [ ! -e env ] || . ./env; {command}"));
            // Times differ from run to run.
            let timeless = |text: &str| {
                text.lines()
                    .map(|line| {
                        let line = line.split_once("Z  ").map_or(line, |(_, rest)| rest);
                        // So do the user, and the point at which a command line is cut.
                        let line = line
                            .split_once("  3 packages")
                            .map_or(line, |(_, rest)| rest);
                        line.split(" mnt/").next().unwrap().to_owned()
                    })
                    .collect::<Vec<_>>()
            };
            assert_eq!(
                timeless(outcome.stdout.trim_end()),
                timeless(expected.trim_end()),
                "{command}"
            );
            assert!(
                outcome.status == 0 || command.starts_with("diff"),
                "{command}: {outcome:?}"
            );
        }
    }
}
