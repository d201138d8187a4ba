//! The random choices that steer the client, such as ids, which set the order of its work. Keys
//! and nonces never come from here, so that a simulation may seed it.

use rand::distributions::{Distribution, Standard};

pub(crate) fn choice<T>() -> T
where
    Standard: Distribution<T>,
{
    #[cfg(test)]
    if let Some(seeded) = crate::simulation::choice() {
        return seeded;
    }
    rand::random()
}
