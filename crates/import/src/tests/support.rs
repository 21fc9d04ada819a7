//! The ways in which the tests call the importer.

use crate::{Options, import};

/// Imports a dump, and returns its routes as lines of text and the number of rows left out.
pub fn imported(dump: impl AsRef<[u8]>) -> (Vec<String>, usize) {
    imported_with(dump, &Options::default())
}

pub fn imported_with(dump: impl AsRef<[u8]>, options: &Options) -> (Vec<String>, usize) {
    let dump = dump.as_ref();
    let import = import(dump, options)
        .unwrap_or_else(|error| panic!("{error:#}\n{}", String::from_utf8_lossy(dump)));
    let left_out = import.left_out.values().map(Vec::len).sum();
    assert_eq!(import.routes.len() + left_out, import.rows, "a row vanished");
    let routes = import.routes.iter();
    (
        routes.map(|(name, action)| format!("{},{action}", import.fields.print(name))).collect(),
        left_out,
    )
}

/// Checks the routes of a dump, and the number of rows that it leaves out.
#[track_caller]
pub fn assert_imports(dump: &str, routes: &[&str], left_out: usize) {
    let (found, found_left_out) = imported(dump);
    assert_eq!(found, routes, "\n{dump}");
    assert_eq!(found_left_out, left_out, "\n{dump}");
}

/// Checks that a dump is refused with a message that has all of `words`.
#[track_caller]
pub fn assert_refused(dump: &str, options: &Options, words: &[&str]) {
    let Err(error) = import(dump.as_bytes(), options) else { panic!("accepted:\n{dump}") };
    let message = format!("{error:#}");
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

/// Returns the options that these values of `--column` give.
pub fn columns(choices: &[&str]) -> Options {
    Options {
        columns: choices.iter().map(|choice| choice.parse().unwrap()).collect(),
        ..Options::default()
    }
}
