//! A request that names a supported command, with a number of arguments that suits it.

use bytes::{Bytes, BytesMut};
use smallvec::SmallVec;

use crate::argument::is;
use crate::{Frame, KeyWrite, Kind, Refusal, Spec, integer};

/// A command with its arguments.
#[derive(Clone, Debug)]
pub struct Command {
    /// Its line in the table of commands.
    pub spec: &'static Spec,
    /// The first is its name. Most commands have so few that they need no allocation.
    pub args: SmallVec<[Bytes; 3]>,
}

impl Command {
    /// Checks the name and the number of arguments.
    pub fn new(args: Vec<Bytes>) -> Result<Self, Refusal> {
        Self::checked(args.into())
    }

    #[inline]
    fn checked(args: SmallVec<[Bytes; 3]>) -> Result<Self, Refusal> {
        let name = args.first().map_or(&[][..], |name| name);
        let spec = Spec::find(name).ok_or_else(|| Refusal::unsupported("command", name))?;
        spec.check(&args)?;
        Ok(Self { spec, args })
    }

    /// The same for a request, which it copies into the spare room of an empty buffer.
    pub fn of(frame: Frame<'_>, buffer: &mut BytesMut) -> Result<Self, Refusal> {
        buffer.extend_from_slice(frame.bytes);
        let bytes = buffer.split().freeze();
        Self::checked(frame.ranges.iter().map(|range| bytes.slice(range.clone())).collect())
    }

    /// The keys that it names.
    #[inline]
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.key_places().map(|place| &self.args[place])
    }

    /// Their indexes among its arguments.
    #[inline]
    pub fn key_places(&self) -> impl Iterator<Item = usize> + use<> {
        let (first, last, step) = self.spec.keys;
        let end = usize::try_from(last).map_or(self.args.len(), |last| last + 1);
        (first.max(1)..end).step_by(step.max(1))
    }

    /// Whether it may change the key at this index.
    pub fn writes_at(&self, place: usize) -> bool {
        self.writes() && !(self.spec.name == "copy" && place == 1)
    }

    /// Whether it deletes its keys, whatever they hold.
    #[inline]
    pub fn deletes(&self) -> bool {
        matches!(self.spec.kind, Kind::Write(KeyWrite::Del))
    }

    /// Whether it takes the value of the key at this index, and deletes the key.
    pub fn takes_from(&self, place: usize) -> bool {
        place == 1 && matches!(self.spec.name, "getdel" | "rename" | "renamenx")
    }

    /// Whether it may give a key an object that has none.
    #[inline]
    pub fn may_create(&self) -> bool {
        use KeyWrite::{Del, Expire, ExpireAt, GetDel, GetEx, HDel, PExpire, PExpireAt, Persist};
        let Kind::Write(which) = self.spec.kind else { return false };
        !matches!(
            which,
            Del | GetDel | GetEx | HDel | Persist | Expire | ExpireAt | PExpire | PExpireAt
        )
    }

    /// About how much it adds to the store, unless it only removes, renames or expires.
    pub fn added_bytes(&self) -> Option<usize> {
        let adds = self.may_create() && !self.spec.name.starts_with("rename");
        adds.then(|| self.args.iter().map(|arg| arg.len()).sum())
    }

    /// Whether it may change its keys.
    #[inline]
    pub fn writes(&self) -> bool {
        matches!(self.spec.kind, Kind::Write(_))
    }

    /// Whether it only reads keys that it names.
    #[inline]
    pub fn reads(&self) -> bool {
        matches!(self.spec.kind, Kind::Read(_))
    }

    /// Whether it does the same whatever its keys hold, so that they need not be looked up.
    #[inline]
    pub fn is_blind(&self) -> bool {
        match (self.spec.name, &self.args[..]) {
            ("set", [_, _, _]) | ("setex" | "psetex" | "mset", _) => true,
            ("set", [_, _, _, option, _]) => is(option, "ex") || is(option, "px"),
            _ => false,
        }
    }

    /// About how much memory it takes.
    pub fn weight_bytes(&self) -> usize {
        self.args.iter().map(|arg| arg.len() + size_of::<Bytes>()).sum::<usize>() + 64
    }

    /// Succeeds if the argument at `index` names the only database.
    pub fn check_database(&self, index: usize) -> Result<(), Refusal> {
        match i32::try_from(integer(&self.args[index])?) {
            Ok(0) => Ok(()),
            Ok(_) => Err(Refusal::new("DB index is out of range")),
            Err(_) => Err(Refusal::range(i32::MIN.into(), i32::MAX.into())),
        }
    }
}
