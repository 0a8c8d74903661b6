// Stores a capture of raw IPv4 in SQLite, indexed by addresses and ports, and prints the seconds that took.
// SQLite is given its best case: one transaction, no journal, a cache that holds everything, and indexes
// that are built in bulk after the last packet.
//
//   sqlite-packets FILE PACKETS DATABASE
#include <sqlite3.h>

#include "capture-file.h"

static sqlite3 *db;

static void check(int code) {
    if (code != SQLITE_OK && code != SQLITE_DONE) fprintf(stderr, "%s\n", sqlite3_errmsg(db)), exit(1);
}

int main(int argc, char **argv) {
    if (argc != 4) return fputs("usage: sqlite-packets FILE PACKETS DATABASE\n", stderr), 2;
    struct capture capture = open_capture(argv[1]);
    check(sqlite3_open(argv[3], &db));
    check(sqlite3_exec(db,
                       "PRAGMA page_size = 16384; PRAGMA journal_mode = OFF; PRAGMA cache_size = -4000000;"
                       "PRAGMA locking_mode = EXCLUSIVE; PRAGMA temp_store = MEMORY;"
                       "CREATE TABLE packets (time, src, dst, sport, dport, bytes); BEGIN",
                       NULL, NULL, NULL));
    sqlite3_stmt *insert;
    check(sqlite3_prepare_v2(db, "INSERT INTO packets VALUES (?, ?, ?, ?, ?, ?)", -1, &insert, NULL));

    double start = now();
    for (long left = atol(argv[2]); left > 0; left--) {
        const struct record *record = next_record(&capture);
        sqlite3_bind_int64(insert, 1, record->second * 1000000LL + record->microsecond);
        static const unsigned ends[] = {12, 16, 20, 22, 24};
        for (int key = 0; key < 4; key++) {
            sqlite3_int64 value = 0;
            for (unsigned at = ends[key]; at < ends[key + 1] && at < record->bytes; at++)
                value = value << 8 | record->packet[at];
            sqlite3_bind_int64(insert, 2 + key, value);
        }
        sqlite3_bind_blob(insert, 6, record->packet, record->bytes, SQLITE_STATIC);
        check(sqlite3_step(insert));
        sqlite3_reset(insert);
    }
    check(sqlite3_exec(db,
                       "CREATE INDEX src ON packets (src); CREATE INDEX sport ON packets (sport);"
                       "CREATE INDEX dst ON packets (dst); CREATE INDEX dport ON packets (dport); COMMIT",
                       NULL, NULL, NULL));
    printf("%f\n", now() - start);
}
