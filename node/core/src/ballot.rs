//! One try at a batch with several owners, and how an owner's log records its part in that.

use atoll_placement::NodeId;
use prost::encoding::{WireType, encode_key, encode_varint, message};

use crate::stored::log_entry;

/// The version that a proposed record has until its commit gives it its own.
pub const PROPOSED_VERSION: u64 = 1;

// The numbers of the fields in `stored.proto`.
const BALLOT: u32 = 1;
const PROPOSALS: u32 = 9;
const RESOLVED: u32 = 10;

/// Names one try at a batch, and says where its decision is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ballot {
    /// The node that decides it.
    pub driver: NodeId,
    /// The driver gives no other ballot the same.
    pub number: u64,
    /// No earlier slot of the driver's log of decisions can commit it.
    pub first_slot: u64,
}

impl Ballot {
    /// Adds a proposal to an encoded `LogEntry`. `commits` come from [`crate::log::encode_commit`].
    pub fn encode_proposal(self, entry: &mut Vec<u8>, commits: &[u8]) {
        let ballot = log_entry::Ballot::from(self);
        encode_key(PROPOSALS, WireType::LengthDelimited, entry);
        encode_varint((message::encoded_len(BALLOT, &ballot) + commits.len()) as u64, entry);
        message::encode(BALLOT, &ballot, entry);
        entry.extend_from_slice(commits);
    }

    /// Adds to an encoded `LogEntry` that the proposal is resolved.
    pub fn encode_resolved(self, entry: &mut Vec<u8>) {
        message::encode(RESOLVED, &log_entry::Ballot::from(self), entry);
    }
}

impl From<Ballot> for log_entry::Ballot {
    fn from(Ballot { driver, number, first_slot }: Ballot) -> Self {
        Self { driver: driver.0, number, first_slot }
    }
}

impl From<log_entry::Ballot> for Ballot {
    fn from(log_entry::Ballot { driver, number, first_slot }: log_entry::Ballot) -> Self {
        Self { driver: NodeId(driver), number, first_slot }
    }
}

#[cfg(test)]
mod tests {
    use atoll_placement::BucketId;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use prost::Message;

    use super::*;
    use crate::log::encode_commit;
    use crate::stored::LogEntry;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_proposal_and_its_end_read_back(driver: u64, number: u64, first_slot: u64, bucket: u64) {
            let ballot = Ballot { driver: NodeId(driver), number, first_slot };
            let (mut entry, mut commits) = (Vec::new(), Vec::new());
            encode_commit(&mut commits, BucketId(bucket), 7, &[]);
            ballot.encode_proposal(&mut entry, &commits);
            ballot.encode_resolved(&mut entry);

            let commits = vec![log_entry::Commit { bucket, version: 7, rows: Vec::new() }];
            let proposals = vec![log_entry::Proposal { ballot: Some(ballot.into()), commits }];
            let expected = LogEntry { proposals, resolved: vec![ballot.into()], ..LogEntry::default() };
            prop_assert_eq!(LogEntry::decode(&entry[..]).unwrap(), expected);
        }
    }
}
