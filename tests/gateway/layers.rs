//! The crate's top-level modules form layers, with no import circles.

use std::path::Path;

fn sources_under(folder: &Path) -> Vec<String> {
    let mut sources = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            sources.extend(sources_under(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sources.push(std::fs::read_to_string(path).unwrap());
        }
    }
    sources
}

#[test]
fn a_module_imports_only_those_declared_after_it() {
    let declarations = include_str!("../../src/lib.rs").lines();
    let layers: Vec<&str> = declarations
        .filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';'))
        .collect();
    assert!(layers.len() > 10);
    for (index, module) in layers.iter().enumerate() {
        for source in sources_under(
            &Path::new(env!("CARGO_MANIFEST_DIR"))
                .join("src")
                .join(module),
        ) {
            for path in source.split("crate::").skip(1) {
                let first_step = match path.strip_prefix('{') {
                    Some(list) => list.split('}').next().unwrap(),
                    None => path.split([':', ';']).next().unwrap(),
                };
                for imported in first_step.split(',').map(str::trim) {
                    assert!(
                        layers[index..].contains(&imported),
                        "{module} imports {imported}"
                    );
                }
            }
        }
    }
}
