//! The kinds of durability, and what one of them can lose.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, UNIX_EPOCH};

use humantime::format_rfc3339_millis;
use serde::{Deserialize, Serialize};

use crate::v1::Loss;

/// Where a write must be before it is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "resources", derive(schemars::JsonSchema))]
pub enum Durability {
    /// On the volume.
    #[default]
    Volume,
    /// In the memory of two other nodes, or else on the volume.
    Memory,
}

/// A name that is neither.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no durability `{0}`; choose Volume or Memory")]
pub struct UnknownDurability(String);

impl FromStr for Durability {
    type Err = UnknownDurability;

    fn from_str(text: &str) -> Result<Self, UnknownDurability> {
        match text.to_ascii_lowercase().as_str() {
            "volume" => Ok(Self::Volume),
            "memory" => Ok(Self::Memory),
            _ => Err(UnknownDurability(text.into())),
        }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // RFC 3339 ends with the year 9999.
        let time = |ms: u64| UNIX_EPOCH + Duration::from_millis(ms.min(253_402_300_799_999));
        let [from, until] = [self.from_ms, self.until_ms].map(time).map(format_rfc3339_millis);
        write!(f, "writes that {} acknowledged from {from} to {until} may be lost", self.node)
    }
}
