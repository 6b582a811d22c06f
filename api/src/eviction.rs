//! The eviction policies by name.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::internal as wire;

/// Which page a full node drops, and what becomes of the pool's last copy of one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "resources", derive(schemars::JsonSchema))]
pub enum Eviction {
    /// Keeps pages that are used again, and forwards to a node drawn by its free or cold memory.
    #[default]
    Lottery,
    /// Keeps what was used last, and forwards to any node.
    NChance,
    /// Keeps what was used last, and forwards to a node with room or duplicates if there is one.
    NChanceDist,
    /// Keeps what is used most often, and tries three nodes for room.
    SeDa,
    /// Keeps what was used last, and forwards to any node if that one has room.
    Random,
    /// Keeps what was used last, and forwards nothing.
    None,
}

/// A name that is no policy's.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "there is no policy `{0}`; choose from {names}",
    names = Eviction::ALL.map(|policy| policy.to_string()).join(", ")
)]
pub struct UnknownEviction(String);

impl Eviction {
    /// Every policy, with the default first.
    pub const ALL: [Self; 6] =
        [Self::Lottery, Self::NChance, Self::NChanceDist, Self::SeDa, Self::Random, Self::None];
}

impl fmt::Display for Eviction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("{self:?}"))
    }
}

impl FromStr for Eviction {
    type Err = UnknownEviction;

    /// Case and hyphens do not matter.
    fn from_str(text: &str) -> Result<Self, UnknownEviction> {
        let name = text.replace('-', "");
        let found = Self::ALL.into_iter().find(|own| own.to_string().eq_ignore_ascii_case(&name));
        found.ok_or_else(|| UnknownEviction(text.into()))
    }
}

impl From<Eviction> for wire::Eviction {
    fn from(eviction: Eviction) -> Self {
        match eviction {
            Eviction::Lottery => Self::Lottery,
            Eviction::NChance => Self::NChance,
            Eviction::NChanceDist => Self::NChanceDist,
            Eviction::SeDa => Self::SeDa,
            Eviction::Random => Self::Random,
            Eviction::None => Self::None,
        }
    }
}

impl From<wire::Eviction> for Eviction {
    fn from(eviction: wire::Eviction) -> Self {
        match eviction {
            wire::Eviction::Lottery => Self::Lottery,
            wire::Eviction::NChance => Self::NChance,
            wire::Eviction::NChanceDist => Self::NChanceDist,
            wire::Eviction::SeDa => Self::SeDa,
            wire::Eviction::Random => Self::Random,
            wire::Eviction::None => Self::None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_survives_its_name_and_the_wire() {
        for policy in Eviction::ALL {
            assert_eq!(policy.to_string().parse(), Ok(policy));
            assert_eq!(Eviction::from(wire::Eviction::from(policy)), policy);
        }
        assert_eq!("n-chance-dist".parse(), Ok(Eviction::NChanceDist));
        assert!("lru".parse::<Eviction>().unwrap_err().to_string().ends_with("Random, None"));
    }
}
