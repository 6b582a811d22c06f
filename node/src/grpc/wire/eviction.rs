//! What holders report of the pages that they give up, or could.

use std::time::Duration;

use atoll_api::internal::{self as wire, offer, release_request, standing};
use atoll_core::Malformed;

use super::required;
use crate::cache::{Holding, Lot, Offer, Position, Standing, Tier, Victim};

impl From<Tier> for standing::Tier {
    fn from(tier: Tier) -> Self {
        match tier {
            Tier::Trial => Self::Trial,
            Tier::Proven => Self::Proven,
            Tier::Duplicate => Self::Duplicate,
        }
    }
}

impl From<standing::Tier> for Tier {
    fn from(tier: standing::Tier) -> Self {
        match tier {
            standing::Tier::Trial => Self::Trial,
            standing::Tier::Proven => Self::Proven,
            standing::Tier::Duplicate => Self::Duplicate,
        }
    }
}

impl From<Standing> for wire::Standing {
    fn from(Standing { tier, idle, hops }: Standing) -> Self {
        let tier = standing::Tier::from(tier).into();
        Self { tier, idle_us: idle.as_micros() as u64, hops: hops.into() }
    }
}

impl From<wire::Standing> for Standing {
    fn from(standing: wire::Standing) -> Self {
        Self {
            tier: standing.tier().into(),
            idle: Duration::from_micros(standing.idle_us),
            hops: standing.hops.try_into().unwrap_or(u8::MAX),
        }
    }
}

impl From<Offer> for wire::Offer {
    fn from(Offer { free_bytes, surplus_bytes, lots }: Offer) -> Self {
        let lot = |Lot { bytes, tier, idle }| offer::Lot {
            bytes: bytes as u64,
            tier: standing::Tier::from(tier).into(),
            idle_us: idle.as_micros() as u64,
        };
        let lots = lots.into_iter().map(lot).collect();
        Self { free_bytes: free_bytes as u64, surplus_bytes: surplus_bytes as u64, lots }
    }
}

impl From<wire::Offer> for Offer {
    fn from(wire::Offer { free_bytes, surplus_bytes, lots }: wire::Offer) -> Self {
        let lot = |lot: offer::Lot| Lot {
            bytes: lot.bytes as usize,
            tier: lot.tier().into(),
            idle: Duration::from_micros(lot.idle_us),
        };
        let lots = lots.into_iter().map(lot).collect();
        Self { free_bytes: free_bytes as usize, surplus_bytes: surplus_bytes as usize, lots }
    }
}

impl From<Holding> for release_request::Holding {
    fn from(Holding { page, position, uses }: Holding) -> Self {
        Self { page: Some(page.into()), position: position.0, uses, ..Self::default() }
    }
}

impl TryFrom<release_request::Holding> for Holding {
    type Error = Malformed;

    fn try_from(holding: release_request::Holding) -> Result<Self, Malformed> {
        Ok(Self {
            page: required(holding.page)?,
            position: Position(holding.position),
            uses: holding.uses,
        })
    }
}

impl From<Victim> for release_request::Holding {
    fn from(Victim { holding, standing, bytes, is_displaced }: Victim) -> Self {
        let (standing, bytes) = (Some(standing.into()), bytes as u64);
        Self { standing, bytes, displaced: is_displaced, ..holding.into() }
    }
}

impl TryFrom<release_request::Holding> for Victim {
    type Error = Malformed;

    fn try_from(victim: release_request::Holding) -> Result<Self, Malformed> {
        Ok(Self {
            standing: victim.standing.unwrap_or_default().into(),
            bytes: victim.bytes as usize,
            is_displaced: victim.displaced,
            holding: victim.try_into()?,
        })
    }
}
