//! The traits of `forebay_config` as released. freeze_rust.py wrote this; never edit it.

use forebay_config as api;

macro_rules! implements {
    ($type:ty: $($bounds:tt)+) => { const _: () = { const fn has<T: $($bounds)+>() {} has::<$type>() }; };
}

implements! { api::Band: Clone + Copy + PartialEq + Send + Sync + Unpin + std::fmt::Debug +
std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Cluster: Clone + PartialEq + Send + Sync + Unpin + std::fmt::Debug +
std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Config: Clone + Send + Sync + Unpin + std::fmt::Debug + std::panic::RefUnwindSafe
+ std::panic::UnwindSafe }

implements! { api::Error: Send + Sync + Unpin + std::error::Error + std::fmt::Debug +
std::fmt::Display + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Http: Clone + PartialEq + Send + Sync + Unpin + std::fmt::Debug +
std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Url: Clone + PartialEq + Send + Sync + Unpin + std::fmt::Debug +
std::fmt::Display + std::panic::RefUnwindSafe + std::panic::UnwindSafe + std::str::FromStr<Err =
String> }

implements! { api::Vsi: Clone + PartialEq + Send + Sync + Unpin + std::fmt::Debug +
std::panic::RefUnwindSafe + std::panic::UnwindSafe }
