/* Every constant, type and function of release 0.1.0's header, written out from that header.
 * It compiles only while each keeps its value or its type, and links only while each is exported. */
#include <forebay.h>

#define CONSTANT(name, value) _Static_assert(name == value, #name " has changed")
#define TYPE(of, ...) _Static_assert(_Generic(of, __VA_ARGS__: 1, default: 0), #of " has changed")
#define FUNCTION(result, name, ...) \
    TYPE(name, result (*)(__VA_ARGS__)); \
    result (*released_##name)(__VA_ARGS__) = name

TYPE((forebay_status)0, int);
TYPE((forebay_fill)0, int (*)(void *, void *, size_t));
TYPE(FOREBAY_NO_TIME, int64_t);

CONSTANT(FOREBAY_NO_TIME, INT64_MIN);
CONSTANT(FOREBAY_OK, 0);
CONSTANT(FOREBAY_INVALID, 1);
CONSTANT(FOREBAY_NOT_FOUND, 2);
CONSTANT(FOREBAY_REFUSED, 3);
CONSTANT(FOREBAY_BUSY, 4);
CONSTANT(FOREBAY_BAD_DATA, 5);
CONSTANT(FOREBAY_IO, 6);
CONSTANT(FOREBAY_CLOSED, 7);
CONSTANT(FOREBAY_CANCELLED, 8);
CONSTANT(FOREBAY_INTERNAL, 9);
CONSTANT(FOREBAY_FOLLOW, 1);
CONSTANT(FOREBAY_ITEM_END, 0);
CONSTANT(FOREBAY_ITEM_ELEMENT, 1);
CONSTANT(FOREBAY_ITEM_GAP, 2);
CONSTANT(FOREBAY_ITEM_IDLE, 3);
CONSTANT(FOREBAY_GAP_OTHER, 0);
CONSTANT(FOREBAY_GAP_EXPIRED, 1);
CONSTANT(FOREBAY_GAP_LOST, 2);
CONSTANT(FOREBAY_GAP_DROPPED, 3);

FUNCTION(const char *, forebay_error, void);
FUNCTION(const char *, forebay_version, void);
FUNCTION(forebay_status, forebay_open, const char *, forebay_pool **);
FUNCTION(forebay_status, forebay_close, forebay_pool *);
FUNCTION(forebay_status, forebay_append, forebay_pool *, const char *, const void *, size_t,
         uint64_t *);
FUNCTION(forebay_status, forebay_writer_open, forebay_pool *, const char *, const char *,
         forebay_writer **);
FUNCTION(forebay_status, forebay_writer_append, forebay_writer *, const void *, size_t);
FUNCTION(forebay_status, forebay_writer_append_with, forebay_writer *, size_t, forebay_fill, void *);
FUNCTION(forebay_status, forebay_writer_sync, forebay_writer *);
FUNCTION(forebay_status, forebay_writer_finish, forebay_writer *, uint64_t *, uint64_t *);
FUNCTION(forebay_status, forebay_selection_new, forebay_selection **);
FUNCTION(forebay_status, forebay_selection_set, forebay_selection *, const char *, const char *);
FUNCTION(forebay_status, forebay_selection_set_window, forebay_selection *, int64_t, int64_t);
FUNCTION(forebay_status, forebay_selection_free, forebay_selection *);
FUNCTION(forebay_status, forebay_hold, forebay_pool *, const char *, const forebay_selection *,
         int64_t);
FUNCTION(forebay_status, forebay_release, forebay_pool *, const char *);
FUNCTION(forebay_status, forebay_reader_open, forebay_pool *, const forebay_selection *, uint32_t,
         forebay_reader **);
FUNCTION(forebay_status, forebay_reader_next, forebay_reader *, int *);
FUNCTION(forebay_status, forebay_reader_element, const forebay_reader *, const void **, size_t *,
         int64_t *);
FUNCTION(forebay_status, forebay_reader_gap, const forebay_reader *, int *, int64_t *, int64_t *,
         uint64_t *);
FUNCTION(forebay_status, forebay_reader_close, forebay_reader *);
