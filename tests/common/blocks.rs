//! The blocks of code in the manual, for the tests that run them.

/// Those of a page in `docs`, such as `install`, that are in a language.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(format!("{}/docs/{page}.md", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let opening = format!("{language}\n");
    text.split("```").filter_map(|block| block.strip_prefix(opening.as_str())).map(str::to_owned).collect()
}

/// The only one of them that has `words`.
#[track_caller]
pub fn block(page: &str, language: &str, words: &str) -> String {
    let mut found = blocks(page, language);
    found.retain(|block| block.contains(words));
    assert_eq!(found.len(), 1, "the number of blocks of {page}.md that have: {words}");
    found.remove(0)
}
