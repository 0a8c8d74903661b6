/* A program written for release 0.1.0, which calls every function. It is given the config of an
 * empty pool of 16 MiB, and exits with 0 if each call does what that release did. */
#include <forebay.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition)                                                                   \
    do {                                                                                   \
        if (!(condition)) {                                                                \
            fprintf(stderr, "line %d: %s\n%s\n", __LINE__, #condition, forebay_error());   \
            _Exit(1);                                                                      \
        }                                                                                  \
    } while (0)
#define OK(call) CHECK((call) == FOREBAY_OK)

static int fill(void *text, void *place, size_t bytes) {
    if (!text) return 1;
    memcpy(place, text, bytes);
    return 0;
}

static int next(forebay_reader *reader) {
    int item;
    do OK(forebay_reader_next(reader, &item));
    while (item == FOREBAY_ITEM_IDLE);
    return item;
}

/* Returns the element's time. */
static int64_t expect_element(forebay_reader *reader, const char *text) {
    const void *data;
    size_t bytes;
    int64_t time_ns;
    CHECK(next(reader) == FOREBAY_ITEM_ELEMENT);
    OK(forebay_reader_element(reader, &data, &bytes, &time_ns));
    CHECK(bytes == strlen(text) && memcmp(data, text, bytes) == 0 && time_ns != FOREBAY_NO_TIME);
    return time_ns;
}

static void write_two_elements(forebay_pool *pool) {
    forebay_writer *writer, *second;
    uint64_t elements, skipped_bytes;
    OK(forebay_writer_open(pool, "words", "raw", &writer));
    CHECK(forebay_writer_open(pool, "words", NULL, &second) == FOREBAY_BUSY && !second);
    OK(forebay_writer_append(writer, "one", 3));
    CHECK(forebay_writer_append_with(writer, 5, fill, NULL) == FOREBAY_CANCELLED);
    OK(forebay_writer_append_with(writer, 5, fill, "three"));
    OK(forebay_writer_sync(writer));
    OK(forebay_writer_finish(writer, &elements, &skipped_bytes));
    CHECK(elements == 2 && skipped_bytes == 0);

    OK(forebay_writer_open(pool, "frames", "vdif", &writer));
    OK(forebay_writer_append(writer, "not a frame", 11));
    CHECK(forebay_writer_finish(writer, NULL, NULL) == FOREBAY_BAD_DATA);
}

static void hold_and_read(forebay_pool *pool, forebay_selection *what) {
    forebay_reader *reader;
    OK(forebay_selection_set(what, "stream", "words"));
    OK(forebay_selection_set(what, "from", "now-1h"));
    OK(forebay_selection_set(what, "to", "now+1h"));
    OK(forebay_hold(pool, "kept", what, INT64_C(3600000000000)));
    OK(forebay_selection_set(what, "where", "len = 3"));
    CHECK(forebay_hold(pool, "kept", what, 0) == FOREBAY_REFUSED);
    OK(forebay_selection_set(what, "hold", "kept"));
    OK(forebay_reader_open(pool, what, 0, &reader));
    expect_element(reader, "one");
    CHECK(next(reader) == FOREBAY_ITEM_END);
    OK(forebay_reader_close(reader));
    OK(forebay_release(pool, "kept"));
    CHECK(forebay_release(pool, "kept") == FOREBAY_NOT_FOUND && *forebay_error());
    OK(forebay_selection_set(what, "hold", NULL));
    OK(forebay_selection_set(what, "where", NULL));
}

static void wrap_the_ring_and_find_a_gap(forebay_pool *pool, forebay_selection *what) {
    static const char filler[8000];
    forebay_writer *writer;
    forebay_reader *reader;
    int kind;
    int64_t first_ns, last_ns;
    uint64_t elements;
    OK(forebay_writer_open(pool, "ring", NULL, &writer));
    OK(forebay_writer_append(writer, "first", 5));
    OK(forebay_selection_set(what, "stream", "ring"));
    OK(forebay_reader_open(pool, what, 0, &reader));
    const int64_t time_ns = expect_element(reader, "first");
    OK(forebay_reader_close(reader));
    for (int count = 0; count < 5000; count++) OK(forebay_writer_append(writer, filler, sizeof filler));
    OK(forebay_writer_finish(writer, NULL, NULL));
    OK(forebay_selection_set_window(what, time_ns, time_ns + 1));
    OK(forebay_reader_open(pool, what, 0, &reader));
    CHECK(next(reader) == FOREBAY_ITEM_GAP);
    OK(forebay_reader_gap(reader, &kind, &first_ns, &last_ns, &elements));
    CHECK(kind == FOREBAY_GAP_EXPIRED && first_ns <= time_ns && time_ns <= last_ns);
    OK(forebay_reader_close(reader));
}

/* Closes the pool. */
static void follow_appends(forebay_pool *pool, forebay_selection *what) {
    forebay_reader *reader;
    uint64_t offset;
    int item;
    OK(forebay_append(pool, "log", "tick", 4, NULL));
    OK(forebay_selection_set(what, "stream", "log"));
    OK(forebay_selection_set_window(what, FOREBAY_NO_TIME, FOREBAY_NO_TIME));
    OK(forebay_reader_open(pool, what, FOREBAY_FOLLOW, &reader));
    expect_element(reader, "tick");
    OK(forebay_reader_next(reader, &item));
    CHECK(item == FOREBAY_ITEM_IDLE);
    OK(forebay_append(pool, "log", "tock", 4, &offset));
    CHECK(offset == 4);
    expect_element(reader, "tock");
    OK(forebay_close(pool));
    CHECK(forebay_reader_next(reader, &item) == FOREBAY_CLOSED);
    OK(forebay_reader_close(reader));
}

int main(int argc, char **argv) {
    forebay_pool *pool;
    forebay_selection *what;
    CHECK(argc == 2 && *forebay_version() && !*forebay_error());
    CHECK(forebay_open(NULL, &pool) == FOREBAY_INVALID);
    OK(forebay_open(argv[1], &pool));
    OK(forebay_selection_new(&what));
    write_two_elements(pool);
    hold_and_read(pool, what);
    wrap_the_ring_and_find_a_gap(pool, what);
    follow_appends(pool, what);
    OK(forebay_selection_free(what));
    return 0;
}
