//! What holders report of the pages that they give up, or could.

use std::time::Duration;

use atoll_api::Eviction;
use atoll_api::internal::{self as wire, offer, release_request, standing};
use atoll_cache::policy::PolicyKind;
use atoll_cache::{Holding, Lot, Offer, Position, Standing, Tier, Victim};
use atoll_core::Malformed;

use super::convert::{FromWire, IntoWire, required};

impl IntoWire for Tier {
    type Message = standing::Tier;

    fn into_wire(self) -> standing::Tier {
        match self {
            Tier::Trial => standing::Tier::Trial,
            Tier::Proven => standing::Tier::Proven,
            Tier::Duplicate => standing::Tier::Duplicate,
        }
    }
}

pub(crate) fn tier_from_wire(tier: standing::Tier) -> Tier {
    match tier {
        standing::Tier::Trial => Tier::Trial,
        standing::Tier::Proven => Tier::Proven,
        standing::Tier::Duplicate => Tier::Duplicate,
    }
}

impl IntoWire for Standing {
    type Message = wire::Standing;

    fn into_wire(self) -> wire::Standing {
        let Self { tier, idle, hops } = self;
        let tier = tier.into_wire().into();
        wire::Standing { tier, idle_us: idle.as_micros() as u64, hops: hops.into() }
    }
}

pub(crate) fn standing_from_wire(standing: wire::Standing) -> Standing {
    Standing {
        tier: tier_from_wire(standing.tier()),
        idle: Duration::from_micros(standing.idle_us),
        hops: standing.hops.try_into().unwrap_or(u8::MAX),
    }
}

impl IntoWire for Offer {
    type Message = wire::Offer;

    fn into_wire(self) -> wire::Offer {
        let Self { free_bytes, surplus_bytes, lots } = self;
        let lot = |Lot { bytes, tier, idle }| offer::Lot {
            bytes: bytes as u64,
            tier: tier.into_wire().into(),
            idle_us: idle.as_micros() as u64,
        };
        let lots = lots.into_iter().map(lot).collect();
        wire::Offer { free_bytes: free_bytes as u64, surplus_bytes: surplus_bytes as u64, lots }
    }
}

pub(crate) fn offer_from_wire(
    wire::Offer { free_bytes, surplus_bytes, lots }: wire::Offer,
) -> Offer {
    let lot = |lot: offer::Lot| Lot {
        bytes: lot.bytes as usize,
        tier: tier_from_wire(lot.tier()),
        idle: Duration::from_micros(lot.idle_us),
    };
    let lots = lots.into_iter().map(lot).collect();
    Offer { free_bytes: free_bytes as usize, surplus_bytes: surplus_bytes as usize, lots }
}

impl IntoWire for Holding {
    type Message = release_request::Holding;

    fn into_wire(self) -> release_request::Holding {
        let Self { page, position, uses } = self;
        release_request::Holding {
            page: Some(page.into_wire()),
            position: position.0,
            uses,
            ..release_request::Holding::default()
        }
    }
}

impl FromWire<release_request::Holding> for Holding {
    fn from_wire(holding: release_request::Holding) -> Result<Self, Malformed> {
        Ok(Self {
            page: required(holding.page)?,
            position: Position(holding.position),
            uses: holding.uses,
        })
    }
}

impl IntoWire for Victim {
    type Message = release_request::Holding;

    fn into_wire(self) -> release_request::Holding {
        let Self { holding, standing, bytes, is_displaced } = self;
        let (standing, bytes) = (Some(standing.into_wire()), bytes as u64);
        release_request::Holding { standing, bytes, displaced: is_displaced, ..holding.into_wire() }
    }
}

impl FromWire<release_request::Holding> for Victim {
    fn from_wire(victim: release_request::Holding) -> Result<Self, Malformed> {
        Ok(Self {
            standing: standing_from_wire(victim.standing.unwrap_or_default()),
            bytes: victim.bytes as usize,
            is_displaced: victim.displaced,
            holding: Holding::from_wire(victim)?,
        })
    }
}

/// The policy that a setting names.
pub(crate) fn policy_of(eviction: Eviction) -> PolicyKind {
    match eviction {
        Eviction::Lottery => PolicyKind::Lottery,
        Eviction::NChance => PolicyKind::NChance,
        Eviction::NChanceDist => PolicyKind::NChanceDist,
        Eviction::SeDa => PolicyKind::SeDa,
        Eviction::Random => PolicyKind::Random,
        Eviction::None => PolicyKind::None,
    }
}

/// The setting that names a policy.
pub(crate) fn eviction_of(policy: PolicyKind) -> Eviction {
    match policy {
        PolicyKind::Lottery => Eviction::Lottery,
        PolicyKind::NChance => Eviction::NChance,
        PolicyKind::NChanceDist => Eviction::NChanceDist,
        PolicyKind::SeDa => Eviction::SeDa,
        PolicyKind::Random => Eviction::Random,
        PolicyKind::None => Eviction::None,
    }
}
