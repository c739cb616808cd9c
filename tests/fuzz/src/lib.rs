//! Runs a unit test as a fuzz target, so that private parsers can be fuzzed where they are.
//!
//! A target is a test in a module named `fuzz` that calls [`run`] or [`run_text`] with its own name. Under `cargo test`
//! it is given its seeds, and every input in `tests/fuzz/found/NAME` that once made it fail. Under `tests/fuzz/run`,
//! libFuzzer goes on from those.

#[cfg(feature = "libfuzzer")]
mod libfuzzer;

use std::{fs, path::Path};

/// Feeds bytes to `target`, which panics if the parser is wrong.
pub fn run(name: &str, seeds: &[impl AsRef<[u8]>], mut target: impl FnMut(&[u8])) {
    let found = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("found").join(name));
    let found = found.into_iter().flatten().map(|entry| fs::read(entry.unwrap().path()).unwrap());
    let inputs: Vec<Vec<u8>> = seeds.iter().map(|seed| seed.as_ref().to_vec()).chain(found).collect();
    assert!(!inputs.is_empty(), "a target needs a seed");
    inputs.iter().for_each(|input| target(input));
    #[cfg(feature = "libfuzzer")]
    libfuzzer::explore(name, &inputs, &mut target);
}

/// Like [`run`], for a parser of text.
pub fn run_text(name: &str, seeds: &[impl AsRef<[u8]>], mut target: impl FnMut(&str)) {
    run(name, seeds, |bytes| target(&String::from_utf8_lossy(bytes)));
}
