//! The crate's parts import one way.

use std::fs::read_to_string;

/// Each may use only those after it.
const PARTS: [&str; 4] = ["session", "operators", "sql", "error"];
const FRONT_END: [&str; 8] =
    ["bind", "subqueries", "guards", "meaning", "build", "functions", "limits", "text"];
/// What the crate's root passes on from a part.
const EXPORTS: [(&str, &str); 5] = [
    ("Database", "session"),
    ("Rows", "session"),
    ("Source", "session"),
    ("optimizer_rules", "operators"),
    ("Script", "sql"),
];

fn sources(path: &str) -> Vec<(String, String)> {
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
    let files = ["/**/*.rs", ".rs"].map(|end| glob::glob(&format!("{root}/{path}{end}")).unwrap());
    let code = |text: String| text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let read = |file: std::path::PathBuf| (file.display().to_string(), code(read_to_string(file).unwrap()));
    let sources: Vec<_> = files.into_iter().flatten().map(|file| read(file.unwrap())).collect();
    assert!(!sources.is_empty(), "{path}");
    sources
}

/// The first names after each `start` in `code`: one, or those in braces.
fn named_after<'a>(code: &'a str, start: &'a str) -> impl Iterator<Item = &'a str> {
    let is_name = |character: char| character.is_alphanumeric() || character == '_';
    code.split(start).skip(1).flat_map(move |rest| {
        let names =
            rest.strip_prefix('{').map_or(rest.split([',', ';']).next(), |list| list.split('}').next());
        names
            .unwrap()
            .split(',')
            .map(move |name| name.trim().split(|character| !is_name(character)).next().unwrap())
    })
}

#[test]
fn no_part_uses_one_before_it() {
    for (at, part) in PARTS.iter().enumerate() {
        for (file, code) in sources(part) {
            for name in named_after(&code, "crate::") {
                let home = EXPORTS.iter().find(|(export, _)| *export == name).map_or(name, |(_, home)| home);
                assert!(!PARTS[..at].contains(&home) && home != "extend", "{file} uses {name}");
            }
        }
    }
}

#[test]
fn nor_does_a_module_of_the_front_end() {
    for (at, module) in FRONT_END.iter().enumerate() {
        for (file, code) in sources(&format!("sql/{module}")) {
            for name in named_after(&code, "crate::sql::").chain(named_after(&code, "super::")) {
                assert!(!FRONT_END[..at].contains(&name), "{file} uses {name}");
            }
        }
    }
}
