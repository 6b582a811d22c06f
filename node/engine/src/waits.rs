//! What a reader or a new hold has to wait for, among both the holds and the proposals.

use atoll_placement::{Address, AddressRange};

use crate::holds::{HoldId, Holds, Scope};
use crate::proposals::Proposals;

/// Makes holds that also wait for proposals to retire.
pub struct Waits<'a> {
    /// For the waits that no proposal concerns.
    pub holds: &'a mut Holds,
    pub(crate) proposals: &'a mut Proposals,
}

impl Waits<'_> {
    /// Joins the queues of all that a scope names.
    pub fn ask(self, scope: Scope) -> HoldId {
        let keys = scope.keys.iter().flat_map(|(_, address)| self.proposals.at(address, false));
        let mut places = Vec::from_iter(keys);
        if !scope.ranges.is_empty() || !scope.trees.is_empty() {
            places.extend(self.proposals.with(|claim| scope.spans(&claim.address)));
        }
        let earlier = self.proposals.placeholders(places, self.holds);
        self.holds.ask(scope, earlier)
    }

    /// A hold of nothing that is granted once the keys in a range that are undecided now are no
    /// longer. There is none if no such key is undecided.
    pub fn await_decisions(self, range: &AddressRange) -> Option<HoldId> {
        let places =
            self.proposals.with(|own| own.record.is_some() && range.contains(&own.address));
        let mut earlier = self.proposals.placeholders(places.collect(), self.holds);
        earlier.extend(self.holds.undecided_in(range));
        self.holds.behind(earlier)
    }

    /// The same for one key. It takes no longer if there are many proposals.
    pub fn await_decision(self, address: &Address) -> Option<HoldId> {
        let places = self.proposals.at(address, true).collect();
        let mut earlier = self.proposals.placeholders(places, self.holds);
        earlier.extend(self.holds.undecided_in(&address.alone()));
        self.holds.behind(earlier)
    }
}
