//! The resources that users declare. The field comments are their manual: `crds/` and
//! `docs/resources.md` are generated from them.

// Clippy takes two printer columns of one type for a repeated attribute.
#![allow(clippy::duplicated_attributes)]

mod coordinator;
mod definitions;
mod group;
mod migration;
mod pod;
mod schema;
mod search;
mod security;
mod settings;
mod volume;

pub use self::coordinator::{Coordinator, CoordinatorSpec, CoordinatorStatus};
pub use self::definitions::definitions;
pub use self::group::{Access, BuddyGroup, BuddyGroupSpec, BuddyGroupStatus, Consistency, Role};
pub use self::migration::{
    Migration, MigrationReason, MigrationSpec, MigrationStatus, Phase, RangeMove,
};
pub use self::pod::PodSettings;
pub use self::search::SearchKey;
pub use self::security::{CredentialSettings, TlsSettings};
pub use self::settings::MigrationSettings;
pub use self::volume::{
    AccessMode, CaBundle, ClaimSpec, S3Spec, StorageVolume, StorageVolumeSpec, StorageVolumeStatus,
};

/// The `apiVersion` of every resource.
pub const API_VERSION: &str = "atoll.dev/v1alpha1";
