//! Takes the commands from a page of the manual, so that a test runs exactly what the page tells a reader to run.

use std::{collections::VecDeque, fs, path::Path, thread};

use super::{Capstan, Sandbox, Server};

/// The checkout's top folder.
pub(crate) const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// A page's `sh` and `nginx` blocks, in order. Dropping it fails the test if a block was not taken.
pub(crate) struct Page {
    name: String,
    blocks: VecDeque<String>,
    swaps: Vec<(String, String)>,
}

impl Page {
    pub(crate) fn open(name: &str) -> Self {
        Self::section(name, "# ")
    }

    /// Opens the part of a page from a heading such as `## Docker` to the next heading of that level.
    pub(crate) fn section(name: &str, heading: &str) -> Self {
        let text = fs::read_to_string(format!("{CHECKOUT}/docs/{name}")).unwrap();
        let (_, text) = text.split_once(heading).unwrap_or_else(|| panic!("{name} has no {heading:?}"));
        let text = if heading.starts_with("## ") { text.split("\n## ").next().unwrap() } else { text };
        let fenced = text.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'));
        let blocks = fenced.filter(|(kind, _)| ["sh", "nginx"].contains(kind)).map(|(_, it)| it.replace("\\\n", ""));
        Self { name: name.to_owned(), blocks: blocks.collect(), swaps: Vec::new() }
    }

    /// Replaces an example, such as an address, with the test's own value. The latest swap is made first.
    pub(crate) fn swap(&mut self, example: &str, real: impl ToString) -> &mut Self {
        self.swaps.insert(0, (example.to_owned(), real.to_string()));
        self
    }

    /// Takes the next block, which must mention `topic`.
    #[track_caller]
    pub(crate) fn take(&mut self, topic: &str) -> String {
        let block = self.blocks.pop_front().unwrap_or_default();
        assert!(block.contains(topic), "the next block of {} should have {topic:?} in it:\n{block}", self.name);
        self.swaps.iter().fold(block, |block, (example, real)| block.replace(example, real))
    }

    /// Runs the next block, asserts that each of its commands succeeds, and returns their output.
    #[track_caller]
    pub(crate) fn run(&mut self, sandbox: &Sandbox, topic: &str) -> String {
        shell(sandbox, &self.take(topic)).ok()
    }

    /// Starts the next block, which is one server, with further options.
    #[track_caller]
    pub(crate) fn serve(&mut self, sandbox: &Sandbox, topic: &str, options: &str) -> Server {
        let block = self.take(topic);
        Server::start(sandbox, &format!("{} {options}", block.trim().strip_prefix("capstan ").unwrap()))
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        assert!(thread::panicking() || self.blocks.is_empty(), "{} has more to run: {:?}", self.name, self.blocks);
    }
}

/// Prepares a shell script that stops at its first failure, and has the built `capstan` on its path.
pub(crate) fn shell(sandbox: &Sandbox, script: &str) -> Capstan {
    let built = Path::new(env!("CARGO_BIN_EXE_capstan")).parent().unwrap();
    let path = format!("{}:{}", built.display(), super::command::search_path());
    sandbox.program("bash").args("-e -o pipefail -c").arg(script).env("PATH", path)
}
