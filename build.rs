//! Generates Rust from the schema and the error catalogs in `proto/`, and the guide from `docs/`.

#[path = "build/catalog.rs"]
mod catalog;
#[path = "build/constants.rs"]
mod constants;
#[path = "build/guide.rs"]
mod guide;
#[path = "build/schema.rs"]
mod schema;

use std::{env, error::Error, fs, path::PathBuf};

fn main() {
    println!("cargo::rerun-if-changed=proto");
    if let Err(problem) = generate() {
        println!("cargo::error={}", problem.to_string().replace('\n', " "));
    }
}

fn generate() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    schema::generate(&out)?;
    guide::generate(&out)?;

    let mut entries = Vec::new();
    // Sovereign's comes first, because the others map onto it.
    for name in ["sovereign", "database", "ums"] {
        let file = format!("proto/catalogs/{name}.toml");
        let parsed = catalog::parse(&file, &fs::read_to_string(&file)?, &entries)?;
        let code = match name {
            "sovereign" => constants::error_codes(&parsed),
            _ => constants::backend_entries(&parsed, entries.len()),
        };
        fs::write(out.join(format!("{name}_codes.rs")), code)?;
        entries.extend(parsed);
    }
    Ok(fs::write(out.join("entries.rs"), constants::table(&entries))?)
}
