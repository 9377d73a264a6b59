//! Copies pages of `docs/` for the API docs, with links that work there.

use std::{fs, io, path::Path};

/// Each page but the first is a module of that name in `guide`.
const PAGES: [&str; 9] = [
    "embedding",
    "clients",
    "cluster",
    "conformance",
    "errors",
    "gateway",
    "operations",
    "protocol",
    "reliability",
];

pub fn generate(out: &Path) -> io::Result<()> {
    for page in PAGES {
        let source = format!("docs/{page}.md");
        // Watching a page makes each edit of it rebuild the crate, so an ordinary build does not.
        if cfg!(feature = "full-checks") {
            println!("cargo::rerun-if-changed={source}");
        }
        // A container's build may leave the docs out.
        let text = fs::read_to_string(source).unwrap_or_else(|_| format!("See `docs/{page}.md`."));
        fs::write(out.join(format!("{page}.md")), relink(&text))?;
    }
    Ok(())
}

/// A link to a file that is not in the API docs becomes plain text.
fn relink(mut text: &str) -> String {
    let mut relinked = String::new();
    while let Some((before, rest)) = text.split_once("](")
        && let Some((before, label)) = before.rsplit_once('[')
        && let Some((target, after)) = rest.split_once(')')
    {
        relinked += before;
        relinked += &match target.split_once(".md") {
            Some(("embedding", anchor)) => format!("[{label}](crate::guide{anchor})"),
            Some((page, anchor)) if PAGES.contains(&page) => {
                format!("[{label}](crate::guide::{page}{anchor})")
            }
            _ if target.starts_with('#') => format!("[{label}]({target})"),
            _ => label.to_owned(),
        };
        text = after;
    }
    relinked + text
}
