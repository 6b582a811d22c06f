//! Finds in a process's log why it ended.

/// The error that a process gave for stopping.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct LastWords {
    pub(crate) error: String,
    pub(crate) blames_volume: bool,
}

/// Reads the end of a log. Tasks may log other errors after this one, as they are dropped.
pub(crate) fn last_words(log: &str) -> Option<LastWords> {
    let mut lines =
        log.lines().rev().filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());
    let line = lines.find(|line| line["message"] == "stopping" || line["message"] == "panicked")?;
    Some(LastWords {
        error: line["error"].as_str()?.to_owned(),
        blames_volume: line["blames_volume"] == true,
    })
}
