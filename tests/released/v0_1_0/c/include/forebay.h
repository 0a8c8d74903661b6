/* libforebay: keeps the last hours of an instrument's output, and saves any part of that past.
 *
 *     cc program.c $(pkg-config --cflags --libs forebay)
 *
 * These rules hold for every function.
 *
 * Errors    A function that returns forebay_status returns FOREBAY_OK, or else leaves a sentence
 *           for forebay_error(). One that fails to make a handle sets it to NULL.
 * Pointers  NULL is FOREBAY_INVALID, except where a comment allows it. A function that frees a
 *           handle does nothing with NULL. Arguments are not kept after a call returns.
 * Text      Strings end in a zero byte and, but for a path, are UTF-8.
 * Time      Nanoseconds since 1970 in UTC, with leap seconds left out as in Unix time.
 * Threads   Any number of threads may use a pool at once, until forebay_close() is called. Any
 *           other handle is for one thread at a time. No handle works in the child of a fork().
 * Growth    Later versions add functions and constants, and change none. Take an unknown status
 *           as a failure, and an unknown kind of gap as a gap. A reader gives a new kind of item
 *           only if a new flag asks for it.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef FOREBAY_H
#define FOREBAY_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct forebay_pool forebay_pool;
typedef struct forebay_writer forebay_writer;
typedef struct forebay_selection forebay_selection;
typedef struct forebay_reader forebay_reader;

/* No time: an open end of a window, or a time that is not known. */
#define FOREBAY_NO_TIME INT64_MIN

/* ---- Errors ---- */

typedef int forebay_status;
enum {
    FOREBAY_OK = 0,
    FOREBAY_INVALID = 1,   /* An argument or the config makes no sense. */
    FOREBAY_NOT_FOUND = 2, /* No stream or hold has that name. */
    FOREBAY_REFUSED = 3,   /* Granting it would break a promise or a limit. */
    FOREBAY_BUSY = 4,      /* The pool is open elsewhere, or the stream has another source. */
    FOREBAY_BAD_DATA = 5,  /* The input or a device does not hold what it should. */
    FOREBAY_IO = 6,        /* A device or a file failed. */
    FOREBAY_CLOSED = 7,    /* The handle's pool has been closed. Free the handle. */
    FOREBAY_CANCELLED = 8, /* A forebay_fill gave up, and nothing was appended. */
    FOREBAY_INTERNAL = 9   /* A bug in Forebay. A writer or reader that met it can only be freed. */
};

/* What this thread's last failure was, or "" if it has had none. Never NULL. The text lasts until
 * the thread's next failure, or its end. */
const char *forebay_error(void);

/* The version of the library that is loaded, such as "0.1.0". */
const char *forebay_version(void);

/* ---- Pools ---- */

/* Locks the pool's devices, recovers from any crash, and starts its threads. `config` is the path of
 * the file that `forebay init` made, or of its folder. The config's streams get their reservations,
 * but nothing listens for them. */
forebay_status forebay_open(const char *config, forebay_pool **pool);

/* Makes all that was appended durable, unlocks the devices, and frees `pool` even if that fails.
 * Its writers and readers, on any thread, give FOREBAY_CLOSED from then on, and must still be freed. */
forebay_status forebay_close(forebay_pool *pool);

/* Appends one element to a raw stream, which is made if it is new and must have no writer, and waits
 * until it is durable. It is for slow streams, and takes up to 1 MiB, or less in a small pool.
 * `data` may be NULL if `bytes` is 0. `offset`, unless NULL, gets the element's place in the stream,
 * in bytes. After FOREBAY_IO the element may or may not have been stored. */
forebay_status forebay_append(forebay_pool *pool, const char *stream, const void *data, size_t bytes,
                              uint64_t *offset);

/* ---- Writers: for fast streams ----
 *
 * What a writer has taken can be read at once, and is durable within the stream's flush_after.
 * Appends wait when the devices fall behind. */

/* Becomes the one source of a stream, which is made if it is new. A stream in the config has its
 * options from there. `format` is a name such as "raw" or "vdif", or NULL for the config's, or raw
 * if the config lacks the stream. A reservation that the pool cannot meet is FOREBAY_INVALID. */
forebay_status forebay_writer_open(forebay_pool *pool, const char *stream, const char *format,
                                   forebay_writer **writer);

/* Appends one element to a raw stream, timed by its arrival. In any other format, `data` is the next
 * part of a run of frames, and may begin and end anywhere in one. It may be NULL if `bytes` is 0. */
forebay_status forebay_writer_append(forebay_writer *writer, const void *data, size_t bytes);

/* Writes all `bytes` of an element at `place` and returns 0, or returns anything else to append
 * nothing. `place` has no particular alignment, holds stale data, and is not to be used afterwards.
 *
 * The stream is not flushed while this runs, so it should be brief. It must return, and not throw or
 * longjmp. Any call that it makes to this library does nothing, and gives FOREBAY_INVALID. */
typedef int (*forebay_fill)(void *context, void *place, size_t bytes);

/* Appends one element to a raw stream with no copy: `fill` is given its place in the pool's own
 * buffer. It is called at most once, on this thread, with `context`, which may be anything. */
forebay_status forebay_writer_append_with(forebay_writer *writer, size_t bytes, forebay_fill fill,
                                          void *context);

/* Waits until every element so far is durable. */
forebay_status forebay_writer_sync(forebay_writer *writer);

/* Ends the input, waits until it is durable, and frees `writer` even if that fails. Input with no
 * good frame is FOREBAY_BAD_DATA. On success `elements` gets how many were stored, and
 * `skipped_bytes` how much of the input was not frames. Either may be NULL. */
forebay_status forebay_writer_finish(forebay_writer *writer, uint64_t *elements,
                                     uint64_t *skipped_bytes);

/* ---- Selections: what to hold or read ----
 *
 * The elements of one stream with from <= t < to, by their own time, that match a query. A selection
 * belongs to no pool, and can be changed and used again. */

/* Makes a selection with nothing set. It needs a "stream" or a "hold" before it is used. */
forebay_status forebay_selection_new(forebay_selection **selection);

/* Sets one part, or with a `value` of NULL unsets it. A failure changes nothing.
 *
 *   "stream"      the stream's name
 *   "hold"        narrows it to what this hold keeps
 *   "from", "to"  RFC 3339, MJD, Unix seconds, VEX, or "now-30s" by the stream's clock at each use
 *   "where"       a query, such as "thread in 0..3"
 *
 * Names and queries are checked when the selection is used. */
forebay_status forebay_selection_set(forebay_selection *selection, const char *key, const char *value);

/* Sets "from" and "to" as numbers. FOREBAY_NO_TIME leaves that end open. */
forebay_status forebay_selection_set_window(forebay_selection *selection, int64_t from_ns,
                                            int64_t to_ns);

/* Frees `selection`. Holds and readers that were made from it go on. */
forebay_status forebay_selection_free(forebay_selection *selection);

/* ---- Holds ---- */

/* Keeps what the selection matches, now or later, from being overwritten: for `lifetime_ns`, or if
 * that is 0 until it is released. The hold is in force at once, and this returns when it and its data
 * so far are durable. Asking again with the same name and window sets the lifetime afresh. */
forebay_status forebay_hold(forebay_pool *pool, const char *name, const forebay_selection *selection,
                            int64_t lifetime_ns);

/* Ends a hold. What only it kept is then the first to be overwritten. */
forebay_status forebay_release(forebay_pool *pool, const char *name);

/* ---- Readers ---- */

/* Flags for forebay_reader_open(). */
enum {
    FOREBAY_FOLLOW = 1 /* Go on with new elements, until the stream passes the selection's end. */
};

/* What forebay_reader_next() found. */
enum {
    FOREBAY_ITEM_END = 0,     /* There is no more. */
    FOREBAY_ITEM_ELEMENT = 1, /* Ask forebay_reader_element(). */
    FOREBAY_ITEM_GAP = 2,     /* Part of the selection is not there. Ask forebay_reader_gap(). */
    FOREBAY_ITEM_IDLE = 3     /* Nothing yet, after some milliseconds. Call again, or give up. */
};

/* Why elements are not there. */
enum {
    FOREBAY_GAP_OTHER = 0,   /* A reason that has no number of its own. */
    FOREBAY_GAP_EXPIRED = 1, /* Newer data has taken their place. */
    FOREBAY_GAP_LOST = 2,    /* A device damaged or lost them. */
    FOREBAY_GAP_DROPPED = 3  /* They came faster than they could be stored. */
};

/* Starts reading what the pool has of the selection, in order of arrival. `flags` is 0 or
 * FOREBAY_FOLLOW. A reader borrows buffers that readers share, so do not leave one half read. */
forebay_status forebay_reader_open(forebay_pool *pool, const forebay_selection *selection,
                                   uint32_t flags, forebay_reader **reader);

/* Moves on, and sets `item` to a FOREBAY_ITEM_ constant: FOREBAY_ITEM_END if it fails. */
forebay_status forebay_reader_next(forebay_reader *reader, int *item);

/* The element that the reader is at, which has passed its checksum. `data` has no particular
 * alignment, and lasts until this reader moves on or is closed, even if the pool closes first.
 * `time_ns` may get FOREBAY_NO_TIME. Any of the three may be NULL. */
forebay_status forebay_reader_element(const forebay_reader *reader, const void **data, size_t *bytes,
                                      int64_t *time_ns);

/* The gap that the reader is at: a FOREBAY_GAP_ constant, a range of times that covers its elements,
 * ends included, and their number. What is not known is FOREBAY_NO_TIME, or 0 elements. Any of the
 * four may be NULL. A gap may come out of order with the elements. */
forebay_status forebay_reader_gap(const forebay_reader *reader, int *kind, int64_t *first_ns,
                                  int64_t *last_ns, uint64_t *elements);

/* Frees `reader`, wherever it has got to. */
forebay_status forebay_reader_close(forebay_reader *reader);

#ifdef __cplusplus
}
#endif

#endif
