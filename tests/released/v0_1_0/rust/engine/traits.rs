//! The traits of `forebay_engine` as released. freeze_rust.py wrote this; never edit it.

use forebay_engine as api;

macro_rules! implements {
    ($type:ty: $($bounds:tt)+) => { const _: () = { const fn has<T: $($bounds)+>() {} has::<$type>() }; };
}

implements! { api::Batch<'static>: Send + Sync + Unpin + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::DevicePlan: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::DeviceProfile: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::DeviceState: Clone + Copy + Eq + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::fmt::Display +
std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::DeviceStatus: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Effort: Clone + Copy + Default + Eq + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::Endpoint: Clone + Eq + PartialEq + Send + Sync + Unpin + std::fmt::Debug +
std::fmt::Display + std::panic::RefUnwindSafe + std::panic::UnwindSafe + std::str::FromStr<Err =
api::Error> }

implements! { api::Error: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::error::Error + std::fmt::Debug + std::fmt::Display +
std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::ErrorKind: Clone + Copy + Eq + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::Explanation: Clone + Default + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::Format: Clone + Copy + Eq + PartialEq + Send + Sync + TryFrom<api::Layout, Error
= api::Error> + Unpin + for<'de> serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug +
std::fmt::Display + std::panic::RefUnwindSafe + std::panic::UnwindSafe + std::str::FromStr<Err =
api::Error> }

implements! { api::Gap: Clone + Copy + Eq + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::fmt::Display +
std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::GapKind: Clone + Copy + Eq + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::HoldStatus: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Item<'static>: Send + Sync + Unpin + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::JournalStatus: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Layout: Clone + Default + Eq + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::Format: TryFrom<api::Layout, Error = api::Error> }

implements! { api::LayoutField: Clone + Copy + Eq + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::NewDevice: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::NewPool: Clone + Send + Sync + Unpin + std::fmt::Debug +
std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Packet<'static>: Clone + Copy + Eq + PartialEq + Send + Sync + Unpin +
std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Pages: Clone + Copy + Eq + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::Pending: Send + Sync + Unpin + std::panic::RefUnwindSafe + std::panic::UnwindSafe
}

implements! { api::Plan: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Pool: Send + Sync + Unpin }

implements! { api::PoolOptions: Clone + Send + Sync + Unpin + std::fmt::Debug +
std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Profile: Clone + Eq + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::ReactorStatus: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Reader: Send + Sync + Unpin }

implements! { api::Recorded: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Repaired: Clone + Default + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::RingOrder: Clone + Copy + Default + Eq + PartialEq + Send + Sync + Unpin +
std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Scavenged: Clone + Copy + Default + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::Selection: Clone + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::Status: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::StreamFile: Send + Sync + Unpin + std::io::Read + std::io::Seek +
std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::StreamOptions: Clone + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }

implements! { api::StreamPlan: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::StreamStatus: Clone + Send + Sync + Unpin + for<'de> serde::Deserialize<'de> +
serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Timebase: Clone + Copy + Default + Eq + PartialEq + Send + Sync + Unpin +
for<'de> serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug +
std::panic::RefUnwindSafe + std::panic::UnwindSafe }

implements! { api::Timestamp: Clone + Copy + Eq + Ord + PartialEq + PartialOrd + Send + Sync + Unpin
+ for<'de> serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::fmt::Display +
std::panic::RefUnwindSafe + std::panic::UnwindSafe + std::str::FromStr<Err = api::Error> }

implements! { api::When: From<api::Timestamp> }

implements! { api::When: Clone + Copy + Eq + From<api::Timestamp> + PartialEq + Send + Sync + Unpin
+ for<'de> serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug +
std::panic::RefUnwindSafe + std::panic::UnwindSafe + std::str::FromStr<Err = api::Error> }

implements! { api::Writer: Send + Sync + Unpin + std::panic::RefUnwindSafe + std::panic::UnwindSafe
}

implements! { api::Zone: Clone + Copy + Eq + PartialEq + Send + Sync + Unpin + for<'de>
serde::Deserialize<'de> + serde::Serialize + std::fmt::Debug + std::panic::RefUnwindSafe +
std::panic::UnwindSafe }
