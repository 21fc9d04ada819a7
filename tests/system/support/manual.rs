//! The blocks of the manual, so that tests can run its own commands.

/// The first fenced block of `docs/PAGE.md` that has `words` in it.
#[track_caller]
pub fn block(page: &str, words: &str) -> String {
    let path = format!("{}/docs/{page}.md", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(path).unwrap();
    let block = text.split("```").skip(1).step_by(2).find(|block| block.contains(words));
    block.unwrap().split_once('\n').unwrap().1.into()
}
