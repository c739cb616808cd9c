//! The page's files, compiled in from `assets/`. They reveal nothing about the cluster, so they need no sign-in.

use super::reply::{Reply, reply};

macro_rules! files {
    ($($name:literal),* $(,)?) => { [$(($name, include_str!(concat!("assets/", $name)))),*] };
}

const FILES: &[(&str, &str)] = &files![
    "index.html",
    "icon.svg",
    "base.css",
    "parts.css",
    "cluster.css",
    "library.css",
    "api.js",
    "blocks.js",
    "chart.js",
    "cluster.js",
    "dialogs.js",
    "dom.js",
    "format.js",
    "library.js",
    "links.js",
    "main.js",
    "nodes.js",
    "organise.js",
    "recordings.js",
    "route.js",
    "selection.js",
    "title.js",
    "trash.js",
    "uploads.js",
    "viewers.js",
];

pub(super) fn find(path: &str) -> Option<Reply> {
    let wanted = if path == "/" { "index.html" } else { path.strip_prefix('/')? };
    let &(name, text) = FILES.iter().find(|(name, _)| *name == wanted)?;
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Some(reply(content_type, text))
}
