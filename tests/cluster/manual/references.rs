//! Checks that every relative link in a Markdown file, and every page that the source names, exists.

use std::{fs, path::Path};

use walkdir::{DirEntry, WalkDir};

use crate::harness::CHECKOUT;

/// Returns the anchor that GitHub gives a line, if the line is a heading.
fn anchor(line: &str) -> Option<String> {
    let title = line.strip_prefix('#')?.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    Some(title.chars().filter(|&letter| letter.is_alphanumeric() || "-_".contains(letter)).collect())
}

/// Returns whether `target`, which is a relative path with an optional `#anchor`, exists as seen from `page`.
fn resolves(page: &Path, target: &str) -> bool {
    let (path, wanted) = target.split_once('#').unwrap_or((target, ""));
    let file = if path.is_empty() { page.to_owned() } else { page.parent().unwrap().join(path) };
    let has_anchor = |text: String| text.lines().filter_map(anchor).any(|it| it == wanted);
    if wanted.is_empty() { file.exists() } else { fs::read_to_string(file).is_ok_and(has_anchor) }
}

#[test]
fn every_link_and_every_named_page_exists() {
    let is_source = |entry: &DirEntry| entry.file_name() != ".git" && entry.file_name() != "target";
    let readme = Path::new(CHECKOUT).join("README.md");
    let (mut checked, mut broken) = (0, Vec::new());
    for entry in WalkDir::new(CHECKOUT).into_iter().filter_entry(is_source).map(Result::unwrap) {
        let (file, text) = (entry.path(), fs::read_to_string(entry.path()).unwrap_or_default());
        let mut check = |page: &Path, target: &str| {
            checked += 1;
            broken.extend((!resolves(page, target)).then(|| format!("{}: {target}", file.display())));
        };
        if file.extension().is_some_and(|it| it == "md") {
            let targets = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
            targets.filter(|target| !target.contains("://")).for_each(|target| check(file, target));
        }
        // The Debian package installs the manual under /usr/share.
        let text = text.replace("/usr/share/doc/capstan/", " docs/");
        let words = text.split(|letter: char| !letter.is_alphanumeric() && !"/.-_#".contains(letter));
        let paths = words.map(|word| word.trim_matches(['.', '/'])).filter(|word| word.starts_with("docs/"));
        paths.filter(|path| path.contains('.')).for_each(|path| check(&readme, path));
    }
    assert!(checked > 100 && broken.is_empty(), "of {checked} references, these lead nowhere: {broken:#?}");
}
