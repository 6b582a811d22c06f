//! The parts of the cache that a replay may turn off.

/// What a replay may turn off, to measure it.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// Whether a node's page table takes room from its pages.
    pub charges_directory: bool,
    /// Whether managers note which nodes read a page.
    pub tracks_intentions: bool,
    /// Whether a miss is answered from another node's memory.
    pub borrows: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { charges_directory: true, tracks_intentions: true, borrows: true }
    }
}
