//! What a benchmark reports.

/// A measurement beside its target.
pub(crate) struct Figure {
    pub(crate) name: &'static str,
    pub(crate) measured: String,
    pub(crate) target: &'static str,
    pub(crate) is_met: bool,
}
