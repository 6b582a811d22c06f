//! What `atoll up` tells its user while it runs.

/// Something that the user should hear of.
#[derive(Debug)]
pub enum Event {
    /// Every process is ready, for the first time.
    Ready,
    /// With `durability: Memory`, writes may be lost. This says which, of the last such report.
    Loss(String),
    /// A process has ended, and will be started again.
    Ended {
        /// Its name.
        name: String,
        /// Its exit status, and its last error if it logged one.
        how: String,
    },
    /// A process that had ended is ready again.
    Recovered {
        /// Its name.
        name: String,
    },
    /// A process runs but cannot do all of its job.
    Problem {
        /// Its name.
        name: String,
        /// In its own words.
        problem: String,
    },
    /// The load has changed how many nodes a group is to have.
    Resized {
        /// The group's name.
        group: String,
        /// The new number.
        nodes: u32,
        /// The cause.
        why: String,
    },
    /// A migration has ended.
    Migrated {
        /// The node that ranges were to leave.
        source: String,
        /// Those that they were to go to.
        targets: Vec<String>,
        /// The cause.
        why: String,
        /// Why it was given up, if it was.
        failure: Option<String>,
    },
    /// An overload has nowhere to go.
    NoRoom(String),
    /// The file has been edited. The text says what follows from that.
    Edited(String),
}
