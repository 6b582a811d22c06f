//! Runs commands against a [`Keyspace`].

use crate::call::{BASE_WORK, Call, Done};
use crate::commands::expiry::{self, Clock};
use crate::commands::{hashes, keys, numbers, set, strings};
use crate::{Command, Context, KeyRead, KeyWrite, Keyspace, Kind, Refusal, Replies, Writer};

/// Runs commands that name their keys. One that fails changes nothing, and the rest go on. Returns
/// `None`, and the run is void, if the replies take too much, or the commands too much work.
///
/// A run takes effect at one instant, so it cannot pause for others. A few bytes of command can
/// cost a pass over a whole value, and that work is counted. One command alone is never too much.
pub fn run(commands: &[Command], keys: &mut dyn Keyspace, context: &Context) -> Option<Replies> {
    let mut out = Writer::bounded(context.protocol, context.max_reply_bytes);
    out.expect(commands.len());
    let mut ends = Vec::with_capacity(commands.len());
    let (mut work, max_work) = (0, BASE_WORK + 4 * context.max_reply_bytes);
    for command in commands {
        if work > max_work || out.has_overflowed() {
            return None;
        }
        let args = &command.args;
        let mut call = Call { command, args, keys, context, out: &mut out, work: &mut work };
        let result = match command.spec.kind {
            Kind::Read(which) => read(which, &mut call),
            Kind::Write(which) => write(which, &mut call),
            Kind::Store(_) if call.keys.defer(command) => Ok(()),
            _ => Err(Refusal::new("the command names no keys")),
        };
        result.unwrap_or_else(|refusal| out.error(&refusal));
        ends.push(out.bytes().len() as u32);
    }
    (!out.has_overflowed()).then(|| Replies { bytes: out.into_bytes(), ends })
}

fn read(which: KeyRead, call: &mut Call) -> Done {
    match which {
        KeyRead::Exists => keys::exists(call),
        KeyRead::ExpireTime => expiry::tell(call, Clock::AtSecond),
        KeyRead::Get => strings::get(call),
        KeyRead::GetRange => strings::getrange(call),
        KeyRead::HExists => hashes::hexists(call),
        KeyRead::HGet => hashes::hget(call),
        KeyRead::HGetAll => hashes::hgetall(call),
        KeyRead::HKeys => hashes::hkeys(call),
        KeyRead::HLen => hashes::hlen(call),
        KeyRead::HMGet => hashes::hmget(call),
        KeyRead::HRandField => hashes::hrandfield(call),
        KeyRead::HScan => hashes::hscan(call),
        KeyRead::HStrLen => hashes::hstrlen(call),
        KeyRead::HVals => hashes::hvals(call),
        KeyRead::MGet => strings::mget(call),
        KeyRead::PExpireTime => expiry::tell(call, Clock::AtMillisecond),
        KeyRead::PTtl => expiry::tell(call, Clock::InMilliseconds),
        KeyRead::StrLen => strings::strlen(call),
        KeyRead::Ttl => expiry::tell(call, Clock::InSeconds),
        KeyRead::Type => keys::type_of(call),
    }
}

fn write(which: KeyWrite, call: &mut Call) -> Done {
    match which {
        KeyWrite::Append => strings::append(call),
        KeyWrite::Copy => keys::copy(call),
        KeyWrite::Decr => numbers::add(call, -1),
        KeyWrite::DecrBy => numbers::decrby(call),
        KeyWrite::Del => keys::del(call),
        KeyWrite::Expire => expiry::expire(call, Clock::InSeconds),
        KeyWrite::ExpireAt => expiry::expire(call, Clock::AtSecond),
        KeyWrite::GetDel => strings::getdel(call),
        KeyWrite::GetEx => set::getex(call),
        KeyWrite::GetSet => set::getset(call),
        KeyWrite::HDel => hashes::hdel(call),
        KeyWrite::HIncrBy => numbers::hincrby(call),
        KeyWrite::HIncrByFloat => numbers::hincrbyfloat(call),
        KeyWrite::HMSet => hashes::hmset(call),
        KeyWrite::HSet => hashes::hset(call),
        KeyWrite::HSetNx => hashes::hsetnx(call),
        KeyWrite::Incr => numbers::add(call, 1),
        KeyWrite::IncrBy => numbers::incrby(call),
        KeyWrite::IncrByFloat => numbers::incrbyfloat(call),
        KeyWrite::MSet => set::mset(call),
        KeyWrite::MSetNx => set::msetnx(call),
        KeyWrite::Persist => expiry::persist(call),
        KeyWrite::PExpire => expiry::expire(call, Clock::InMilliseconds),
        KeyWrite::PExpireAt => expiry::expire(call, Clock::AtMillisecond),
        KeyWrite::PSetEx => set::psetex(call),
        KeyWrite::Rename => keys::rename(call),
        KeyWrite::RenameNx => keys::renamenx(call),
        KeyWrite::Set => set::set(call),
        KeyWrite::SetEx => set::setex(call),
        KeyWrite::SetRange => strings::setrange(call),
    }
}
