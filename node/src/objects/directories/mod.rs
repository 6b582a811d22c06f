//! Directories, links and renames. `docs/architecture.md` gives the protocol.
//!
//! Every bucket has a copy of the [`Rules`], so an owner needs no other to [`guard`] its keys. A
//! change is one transaction, which [`changes`] builds with a [`plan`]. A directory that a key
//! implies is entered in its parent by [`markers`]. After a rename, [`moving`] takes objects to
//! their new keys, on demand or as [`upkeep`]. Until then, listings find them as [`arrivals`]. A
//! rename checks the [`lengths`] of the new keys first. Redis's [`flushes`] change the rules too.

mod arrivals;
mod changes;
mod describing;
mod examining;
mod flushes;
mod guard;
mod implying;
mod length_progress;
mod lengths;
mod links;
mod markers;
mod moving;
mod plan;
mod pruning;
mod upkeep;

use std::sync::Arc;

use async_trait::async_trait;
use atoll_core::Rejection;
use atoll_engine::rules::Rules;
use atoll_placement::{Address, Listing, Name};
use atoll_runtime::Error;

pub(crate) use self::arrivals::Arrivals;
pub(crate) use self::changes::{Change, Expiry};
pub(crate) use self::examining::{examine, rules_at};
pub(crate) use self::flushes::sweep;
pub(crate) use self::guard::{finish_renames, finish_renames_for_read, own_redirect};
pub(crate) use self::length_progress::Lengths;
pub(crate) use self::lengths::LengthCheck;
pub(crate) use self::links::follow_for;
pub(crate) use self::markers::{check_listed, check_listed_at, imply_directories, try_again};
pub(crate) use self::plan::writes_of_rules;
pub(crate) use self::pruning::Pruning;
use super::Objects;

/// What an owner needs other owners for.
#[async_trait]
pub(crate) trait Errands: Send + Sync {
    /// Carries out what renames have yet to do with a name.
    async fn settle(&self, rules: &Arc<Rules>, name: &Name) -> Result<(), Error>;

    /// The same for a part of one directory, from `start` on. Returns where the rest begins.
    async fn settle_from(
        &self,
        rules: &Arc<Rules>,
        listing: &Listing,
        start: &Address,
    ) -> Result<Option<Address>, Error>;

    /// Tries once to have an entry or a marker made, unless it is there.
    async fn imply(&self, rules: &Rules, name: &Name) -> Result<(), Error>;
}

#[async_trait]
impl Errands for Objects {
    async fn settle(&self, rules: &Arc<Rules>, name: &Name) -> Result<(), Error> {
        self.move_name(rules, name).await
    }

    async fn settle_from(
        &self,
        rules: &Arc<Rules>,
        listing: &Listing,
        start: &Address,
    ) -> Result<Option<Address>, Error> {
        self.move_window(rules, listing, start).await
    }

    async fn imply(&self, rules: &Rules, name: &Name) -> Result<(), Error> {
        self.try_to_imply(rules, name).await
    }
}

pub(super) fn rules_changed() -> Error {
    Rejection::RulesChanged.into()
}
