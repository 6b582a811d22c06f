//! `DBSIZE`, `KEYS` and `SCAN`, which go through the store in order of address. They pass over the
//! keys that their user has no right to.
//!
//! Alone, such a command reads the store while other clients go on. In a transaction it reads the
//! store while no object can change, and sees it as the commands before it have left it.

use std::collections::HashMap;
use std::sync::Arc;

use atoll_api::limits::MAX_BATCH_KEYS;
use atoll_engine::MAX_KEYS;
use atoll_engine::batch::{Batch, Moment, is_purge};
use atoll_placement::{Address, Listing, Role, path_of};
use atoll_resp::{Command, Filter, Kind, Object, OnStore, Pattern, Refusal, Replies, Writer};
use atoll_runtime::Error;
use atoll_server::access::{Right, Rights};
use bytes::Bytes;
use tokio::task::coop::consume_budget;

use super::cursors::{self, Place, cursor_of};
use crate::objects::directories::Listings;
use crate::objects::dispatcher::Dispatcher;

const PAGE_KEYS: usize = MAX_BATCH_KEYS as usize;
/// The most commands over the whole store in one transaction. All writers wait while they run.
const MAX_QUESTIONS: usize = 128;

/// The commands of a batch that go through the whole store.
pub(super) struct Census<'a> {
    listings: &'a Listings,
    dispatcher: &'a Dispatcher,
    rights: &'a Rights,
    batch: &'a Batch,
    /// Each with the index of its command.
    questions: Vec<(usize, Question)>,
}

enum Question {
    Count,
    /// With a directory that every match lies below.
    Keys(Pattern, Bytes),
    Scan(Place, Filter),
    Purge,
    Malformed(Refusal),
}

pub(super) enum Answer {
    Count(usize),
    Keys(Vec<Bytes>),
    Scan(Vec<Bytes>, Place),
    Purged,
    Refused(Refusal),
}

/// Objects in order, each with its type.
#[derive(Default)]
struct Page {
    objects: Vec<(Address, &'static str)>,
    next: Option<Address>,
}

/// One reading of the store, for all questions.
struct Reading<'a> {
    census: &'a Census<'a>,
    /// What the commands before the current question have done. Unset outside a transaction.
    moment: Option<&'a Moment>,
    /// What a transaction has read so far, by the directory, the first address and the limit.
    pages: HashMap<(Bytes, Address, usize), Arc<Page>>,
    /// How many keys a transaction has gone through.
    seen: usize,
    /// The memory of the pages and of the answers.
    bytes: usize,
}

impl<'a> Census<'a> {
    pub(super) async fn new(
        listings: &'a Listings,
        dispatcher: &'a Dispatcher,
        rights: &'a Rights,
        batch: &'a Batch,
    ) -> Result<Self, Error> {
        let mut questions = Vec::new();
        for (index, command) in batch.commands.iter().enumerate() {
            if let Kind::Store(which) = command.spec.kind {
                if questions.len() == MAX_QUESTIONS {
                    return Err(Error::Invalid(format!(
                        "a transaction holds up to {MAX_QUESTIONS} commands over the whole store"
                    )));
                }
                questions.push((index, Question::of(dispatcher, which, command).await?));
            }
        }
        // Each question goes through the keys that the other commands name.
        if questions.len() * batch.keys.len() > MAX_KEYS {
            return Err(too_many_keys());
        }
        Ok(Self { listings, dispatcher, rights, batch, questions })
    }

    /// Answers a command that is in no transaction.
    pub(super) async fn run_alone(
        listings: &'a Listings,
        dispatcher: &'a Dispatcher,
        rights: &'a Rights,
        batch: &'a Batch,
    ) -> Result<Replies, Error> {
        let census = Self::new(listings, dispatcher, rights, batch).await?;
        let answers = census.answer(&[]).await?;
        Ok(census.reply(answers, Replies { bytes: Bytes::new(), ends: vec![0] }).await)
    }

    /// In a transaction, each question has a moment.
    pub(super) async fn answer(&self, moments: &[Moment]) -> Result<Vec<Answer>, Error> {
        let mut reading =
            Reading { census: self, moment: None, pages: HashMap::new(), seen: 0, bytes: 0 };
        let mut answers = Vec::with_capacity(self.questions.len());
        for (index, (_, question)) in self.questions.iter().enumerate() {
            reading.moment = moments.get(index);
            answers.push(reading.answer(question).await?);
        }
        Ok(answers)
    }

    /// Puts the answers among the replies to the other commands. No key may be held any more, since
    /// a cursor may have to be written.
    pub(super) async fn reply(&self, answers: Vec<Answer>, others: Replies) -> Replies {
        if answers.is_empty() {
            return others;
        }
        let indexes = Vec::from_iter(self.questions.iter().map(|(index, _)| *index));
        let mut answers = indexes.into_iter().zip(answers).peekable();
        let (mut out, mut ends) = (Writer::new(self.batch.terms.protocol), Vec::new());
        for (index, other) in Vec::from_iter(others.each()).into_iter().enumerate() {
            match answers.next_if(|(own, _)| *own == index).map(|(_, answer)| answer) {
                None => out.raw(other),
                Some(Answer::Count(count)) => out.count(count),
                Some(Answer::Keys(keys)) => write_keys(&mut out, &keys),
                Some(Answer::Scan(keys, next)) => {
                    let cursor = cursors::name(self.dispatcher, next).await;
                    out.array(2);
                    out.bulk(cursor.to_string().as_bytes());
                    write_keys(&mut out, &keys);
                }
                Some(Answer::Purged) => out.ok(),
                Some(Answer::Refused(refusal)) => out.error(&refusal),
            }
            ends.push(out.bytes().len() as u32);
        }
        Replies { bytes: out.into_bytes(), ends }
    }
}

impl Question {
    async fn of(dispatcher: &Dispatcher, which: OnStore, command: &Command) -> Result<Self, Error> {
        let args = &command.args[1..];
        Ok(match which {
            OnStore::DbSize => Self::Count,
            OnStore::Keys => match Pattern::new(&args[0]) {
                Ok(pattern) => Self::Keys(pattern, directory_of_matches(&args[0])),
                Err(refusal) => Self::Malformed(refusal),
            },
            OnStore::Flush if is_purge(command) => Self::Purge,
            OnStore::Flush => Self::Malformed(Refusal::SYNTAX),
            OnStore::Scan => {
                match (atoll_resp::cursor(&args[0]), Filter::parse(&args[1..], true)) {
                    (Ok(cursor), Ok(filter)) => {
                        Self::Scan(cursors::find(dispatcher, cursor).await?, filter)
                    }
                    (Err(refusal), _) | (_, Err(refusal)) => Self::Malformed(refusal),
                }
            }
        })
    }
}

impl Reading<'_> {
    async fn answer(&mut self, question: &Question) -> Result<Answer, Error> {
        let rights = self.census.rights;
        let (mut keys, mut count, mut next) = (Vec::new(), 0, Some(Address::default()));
        Ok(match question {
            Question::Count => {
                while let Some(from) = next {
                    let page = self.page(&Bytes::new(), from, PAGE_KEYS).await?;
                    let readable =
                        page.objects.iter().filter(|(at, _)| rights.allow(Right::Read, &at.key));
                    (count, next) = (count + readable.count(), page.next);
                }
                Answer::Count(count)
            }
            Question::Keys(pattern, directory) => {
                while let Some(from) = next {
                    let page = self.page(directory, from, PAGE_KEYS).await?;
                    let is_wanted = |key: &[u8], _: &str| pattern.matches(key);
                    self.select(page.objects, is_wanted, &mut keys).await?;
                    next = page.next;
                }
                Answer::Keys(keys)
            }
            Question::Scan(Place::End, _) => Answer::Scan(keys, Place::End),
            Question::Scan(Place::Before(start) | Place::Within(start), filter) => {
                let directory = filter.text.as_ref().map(directory_of_matches).unwrap_or_default();
                let (objects, next) =
                    self.scan(&directory, start, filter.count.min(PAGE_KEYS)).await?;
                self.select(objects, |key, kind| filter.admits(key, kind), &mut keys).await?;
                Answer::Scan(keys, next)
            }
            Question::Purge => Answer::Purged,
            Question::Malformed(refusal) => Answer::Refused(refusal.clone()),
        })
    }

    async fn select(
        &mut self,
        objects: Vec<(Address, &'static str)>,
        is_wanted: impl Fn(&[u8], &str) -> bool,
        keys: &mut Vec<Bytes>,
    ) -> Result<(), Error> {
        for (Address { key, .. }, kind) in objects {
            if self.census.rights.allow(Right::Read, &key) && is_wanted(&key, kind) {
                self.charge(&key)?;
                keys.push(key);
            }
            consume_budget().await;
        }
        Ok(())
    }

    fn charge(&mut self, key: &[u8]) -> Result<(), Error> {
        let limit = self.census.batch.terms.max_bytes;
        self.bytes += key.len() + size_of::<Bytes>();
        if self.bytes > limit {
            return Err(Error::Invalid(format!("the keys take more than {limit} bytes; use SCAN")));
        }
        Ok(())
    }

    /// About `count` objects from an address on, and where a scan goes on after them.
    async fn scan(
        &mut self,
        directory: &Bytes,
        start: &Address,
        count: usize,
    ) -> Result<(Vec<(Address, &'static str)>, Place), Error> {
        let is_first = |address: &Address| cursor_of(address) == cursor_of(start);
        let Page { mut objects, mut next } = self.page(directory, start.clone(), count).await?;
        if let Some(within) = next.clone().filter(is_first) {
            let rest = self.page(directory, within, PAGE_KEYS).await?;
            objects.extend(rest.objects);
            next = rest.next;
            if let Some(within) = next.clone().filter(is_first) {
                return Ok((objects, Place::Within(within)));
            }
            next = objects.iter().map(|(at, _)| at).find(|at| !is_first(at)).cloned().or(next);
        }
        let Some(next) = next else { return Ok((objects, Place::End)) };
        objects.retain(|(at, _)| cursor_of(at) < cursor_of(&next));
        Ok((objects, Place::Before(next)))
    }

    /// The next objects, as the current question is to see them. It may leave out those that do not
    /// lie below `directory`.
    async fn page(
        &mut self,
        directory: &Bytes,
        from: Address,
        limit: usize,
    ) -> Result<Page, Error> {
        let Census { listings, rights, batch, .. } = self.census;
        let Some(moment) = self.moment else {
            return stored(listings, directory, from, limit).await;
        };
        let id = (directory.clone(), from.clone(), limit);
        let page = match self.pages.get(&id).cloned() {
            Some(page) => page,
            None if moment.follows_purge && !rights.are_confined() => Arc::default(),
            None => {
                let page = Arc::new(stored(listings, directory, from.clone(), limit).await?);
                page.objects.iter().try_for_each(|(address, _)| self.charge(&address.key))?;
                self.pages.insert(id, page.clone());
                page
            }
        };
        self.seen += page.objects.len();
        if self.seen > MAX_KEYS {
            return Err(too_many_keys());
        }

        let is_untouched = |(address, _): &&(Address, &'static str)| {
            batch.keys.binary_search_by(|key| key.address.cmp(address)).is_err()
                && !(moment.follows_purge && rights.allow(Right::Write, &address.key))
        };
        let mut objects = Vec::from_iter(page.objects.iter().filter(is_untouched).cloned());
        for (key, kind) in batch.keys.iter().zip(&moment.types) {
            let is_in_page =
                key.address >= from && page.next.as_ref().is_none_or(|next| key.address < *next);
            objects.extend(kind.filter(|_| is_in_page).map(|kind| (key.address.clone(), kind)));
        }
        objects.sort();
        Ok(Page { objects, next: page.next.clone() })
    }
}

async fn stored(
    listings: &Listings,
    directory: &Bytes,
    from: Address,
    limit: usize,
) -> Result<Page, Error> {
    let listing = Listing::of(directory.clone(), true, Role::Object);
    let listed = match listings.list_real(&listing, Some(from), limit).await {
        // No object has its own key below a link.
        Err(error) if error.is_linked() => return Ok(Page::default()),
        listed => listed?,
    };
    let objects = listed.objects.into_iter().map(|info| {
        let kind = Object::type_of(info.size as usize, info.attributes.len());
        (Role::Object.of(&info.key).address(), kind)
    });
    Ok(Page { objects: objects.collect(), next: listed.next })
}

/// A directory that every match of a pattern lies below.
fn directory_of_matches(pattern: &Bytes) -> Bytes {
    let literal = pattern.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default();
    Bytes::copy_from_slice(path_of(literal))
}

fn too_many_keys() -> Error {
    Error::Invalid(format!(
        "the transaction's commands over the whole store go through more than {MAX_KEYS} keys; \
         send them outside MULTI"
    ))
}

fn write_keys(out: &mut Writer, keys: &[Bytes]) {
    out.array(keys.len());
    keys.iter().for_each(|key| out.bulk(key));
}
