//! The source keeps the layout that `docs/architecture.md` describes.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

/// Lowest first.
const ROOMS: [&str; 9] =
    ["wire", "net", "config", "runtime", "protocol", "hub", "server", "client", "programs"];

type ModulePath = Vec<String>;

fn source() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/src"))
}

/// Each module with its code, but for comments and unit tests.
fn read_modules(folder: &Path, path: &[String], modules: &mut BTreeMap<ModulePath, String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let file = entry.unwrap().path();
        let name = file.file_stem().unwrap().to_str().unwrap().to_owned();
        let module = if name == "mod" { path.to_vec() } else { [path, &[name]].concat() };
        if file.is_dir() {
            read_modules(&file, &module, modules);
        } else if file.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(file).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            let code: Vec<_> = code.filter(|line| !line.trim_start().starts_with("//")).collect();
            modules.insert(module, code.join(" "));
        }
    }
}

/// Adds the paths of the tree at the start of `code`, such as `a::{b, c::D}`, and returns the rest.
fn read_tree<'a>(code: &'a str, mut path: ModulePath, paths: &mut Vec<ModulePath>) -> &'a str {
    let code = code.trim_start();
    if let Some(mut rest) = code.strip_prefix('{') {
        loop {
            rest = read_tree(rest, path.clone(), paths);
            let (after, end) = rest.split_at(rest.find([',', '}']).unwrap() + 1);
            rest = end;
            if after.ends_with('}') {
                return rest;
            }
        }
    }
    let (name, rest) =
        code.split_at(code.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap());
    match name {
        "crate" => path.clear(),
        "super" => _ = path.pop(),
        "" | "self" => {}
        _ => path.push(name.into()),
    }
    match rest.strip_prefix("::") {
        Some(rest) => read_tree(rest, path, paths),
        None => {
            paths.push(path);
            rest
        }
    }
}

/// Each module, with each path that it names through `crate` or `super`.
fn imports() -> Vec<(ModulePath, ModulePath)> {
    let (mut modules, mut imports) = (BTreeMap::new(), Vec::new());
    read_modules(source(), &[], &mut modules);
    for (module, code) in modules {
        let (mut rest, mut paths) = (&code[..], Vec::new());
        while let Some(start) =
            ["crate::", "super::"].iter().filter_map(|root| rest.find(root)).min()
        {
            rest = read_tree(&rest[start..], module.clone(), &mut paths);
        }
        imports.extend(paths.into_iter().map(|path| (module.clone(), path)));
    }
    imports
}

#[test]
fn the_source_lists_its_rooms_and_little_else() {
    let entries = fs::read_dir(source()).unwrap();
    let names: BTreeSet<_> =
        entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    let expected = ROOMS.iter().chain(&["bin", "guide.rs", "lib.rs"]).map(ToString::to_string);
    assert_eq!(names, expected.collect());
}

#[test]
fn a_room_imports_only_from_those_below_it() {
    let floor = |path: &[String]| ROOMS.iter().position(|room| *room == path[0]);
    let imports = imports();
    assert!(imports.len() > 500, "the imports are not found");
    for (module, path) in imports.iter().filter(|(_, path)| !path.is_empty()) {
        // Only the programs, like any user, may go through the crate's root.
        let Some(own) = floor(module).filter(|_| module[0] != "programs") else { continue };
        assert!(floor(path).is_some_and(|other| other <= own), "{module:?} imports {path:?}");
    }
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    // An import counts between the two siblings at which the paths part.
    let mut edges = BTreeSet::new();
    for (module, path) in imports() {
        if let Some(fork) = module.iter().zip(&path).position(|(one, other)| one != other) {
            edges.insert((module[..=fork].to_vec(), path[..=fork].to_vec()));
        }
    }
    loop {
        let importers: BTreeSet<_> = edges.iter().map(|(from, _)| from.clone()).collect();
        if edges.extract_if(.., |(_, to)| !importers.contains(to)).count() == 0 {
            break;
        }
    }
    assert!(edges.is_empty(), "a circle is among these: {edges:?}");
}
