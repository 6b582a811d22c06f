//! What an owner does with its share of a Redis batch that has several owners. The [`voter`] makes
//! the [proposal](atoll_engine::proposals) and votes, and the [`resolver`] ends it.

mod resolver;
mod voter;

pub(crate) use self::resolver::Resolver;
pub(crate) use self::voter::Voter;
