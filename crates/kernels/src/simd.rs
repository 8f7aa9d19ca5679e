//! Choosing a back end at run time, and entering it.

use std::fmt;
use std::sync::OnceLock;

use crate::Key;
#[cfg(target_arch = "x86_64")]
use crate::vector::{Avx2, Avx512};
use crate::vector::{Portable, Vector};

/// The environment variable that forces a back end.
const OVERRIDE: &str = "KNAPDB_SIMD";
const NAMES: [&str; 3] = ["portable", "avx2", "avx512"];

/// A back end for the kernels. Holding one proves that this CPU can run it.
#[derive(Clone, Copy)]
pub struct Simd(Backend);

#[derive(Clone, Copy)]
enum Backend {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(Avx512),
}

/// Why a back end that was asked for by name cannot be used.
#[derive(Clone, Debug, thiserror::Error)]
pub enum SimdError {
    /// No back end has this name.
    #[error("{OVERRIDE} is {0:?}; use portable, avx2 or avx512")]
    Unknown(String),
    /// The CPU lacks the instructions.
    #[error("{OVERRIDE} is {0:?}, which this CPU does not support")]
    Unsupported(String),
}

impl Simd {
    /// Plain, branch-free Rust: runs anywhere, and is the oracle for the others.
    pub const PORTABLE: Self = Self(Backend::Portable);

    /// Every back end that this CPU can run, the fastest last.
    pub fn available() -> Vec<Self> {
        let found = [
            Some(Backend::Portable),
            #[cfg(target_arch = "x86_64")]
            Avx2::detect().map(Backend::Avx2),
            #[cfg(target_arch = "x86_64")]
            Avx512::detect().map(Backend::Avx512),
        ];
        found.into_iter().flatten().map(Self).collect()
    }

    /// The back end that `KNAPDB_SIMD` names, or else the fastest.
    pub fn detect() -> Result<Self, SimdError> {
        static CHOSEN: OnceLock<Result<Simd, SimdError>> = OnceLock::new();
        let choose = || match std::env::var_os(OVERRIDE).filter(|name| !name.is_empty()) {
            Some(name) => Self::named(&name.to_string_lossy()),
            None => Ok(Self::available().pop().unwrap_or(Self::PORTABLE)),
        };
        CHOSEN.get_or_init(choose).clone()
    }

    fn named(name: &str) -> Result<Self, SimdError> {
        match Self::available().into_iter().find(|simd| simd.name() == name) {
            Some(simd) => Ok(simd),
            None if NAMES.contains(&name) => Err(SimdError::Unsupported(name.to_owned())),
            None => Err(SimdError::Unknown(name.to_owned())),
        }
    }

    /// The name that `KNAPDB_SIMD` takes for this back end.
    pub fn name(self) -> &'static str {
        match self.0 {
            Backend::Portable => NAMES[0],
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2(_) => NAMES[1],
            #[cfg(target_arch = "x86_64")]
            Backend::Avx512(_) => NAMES[2],
        }
    }

    /// Runs a plain loop where the compiler may use this back end's instructions for it.
    ///
    /// Only inlined code gains, so mark the closure `#[inline(always)]`.
    #[inline(always)]
    pub fn vectorize<R>(self, work: impl FnOnce() -> R) -> R {
        match self.0 {
            Backend::Portable => work(),
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2(cpu) => cpu.enter(work),
            #[cfg(target_arch = "x86_64")]
            Backend::Avx512(cpu) => cpu.enter(work),
        }
    }
}

impl fmt::Debug for Simd {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// A loop with its arguments, written once for every back end.
#[allow(unreachable_pub, reason = "named by the sealed part of `Key`")]
pub trait Kernel<K: Key> {
    type Output;

    /// Must be `#[inline(always)]`, to be compiled with the back end's instructions.
    fn run<V: Vector<K>>(self, cpu: V) -> Self::Output;
}

/// Seals [`Key`], and pairs each key width with each back end.
#[allow(unreachable_pub, reason = "the sealed part of `Key`")]
pub trait Dispatch: Sized {
    fn dispatch<T: Kernel<Self>>(simd: Simd, kernel: T) -> T::Output
    where
        Self: Key;
}

macro_rules! impl_dispatch {
    ($key:ty) => {
        impl Dispatch for $key {
            #[inline]
            fn dispatch<T: Kernel<Self>>(simd: Simd, kernel: T) -> T::Output {
                match simd.0 {
                    Backend::Portable => kernel.run(Portable),
                    #[cfg(target_arch = "x86_64")]
                    Backend::Avx2(cpu) => cpu.enter(
                        #[inline(always)]
                        || kernel.run(cpu),
                    ),
                    #[cfg(target_arch = "x86_64")]
                    Backend::Avx512(cpu) => cpu.enter(
                        #[inline(always)]
                        || kernel.run(cpu),
                    ),
                }
            }
        }
    };
}
impl_dispatch!(u32);
impl_dispatch!(u64);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn back_ends_are_found_by_name() {
        for simd in Simd::available() {
            assert_eq!(Simd::named(simd.name()).unwrap().name(), simd.name());
        }
        let message = Simd::named("sse").unwrap_err().to_string();
        assert_eq!(message, "KNAPDB_SIMD is \"sse\"; use portable, avx2 or avx512");
    }
}
