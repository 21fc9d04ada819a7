// Concise: exact-match lookups by flat names, in a table that holds none of them.
// Build with `pkg-config --cflags --libs concise`. This file is generated from crates/capi.
//
// Errors. A function that returns an int returns CONCISE_OK, or a negative status and leaves a
// message for concise_error(). No panic crosses the interface.
//
// Threads. Any number of threads may use one concise_table at once, but none during or after
// concise_close(). A concise_reader is for one thread at a time; give each thread its own.
// Lookups, concise_classify() and concise_action_of() never lock, wait or allocate unless they fail,
// and are right while a controller changes the routes. A reader keeps a replaced table in memory
// until its next lookup. After fork(), the child must open tables of its own.

#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// What a function returns: done.
#define CONCISE_OK 0

// An argument is wrong.
#define CONCISE_INVALID -1

// A file or a socket is.
#define CONCISE_FAILED -2

// The library is. Close the table.
#define CONCISE_BUG -3

// In place of an action's id, or as a reason: the table does not know the name.
#define CONCISE_UNKNOWN 4294967295

// The same: the table's thread lost its CPU in the middle of an update near the name. Ask again.
#define CONCISE_BUSY 4294967294

// The reason of a frame that is to be sent. `concise_reason` names the others.
#define CONCISE_SENT 0

// The frame's action would rewrite it, and it is not `writable`.
#define CONCISE_READ_ONLY 4294967293

// A kind of action: nowhere.
#define CONCISE_DROP 0

// Out of each of its ports.
#define CONCISE_PORTS 1

// Out of every port but the one that the frame came in on.
#define CONCISE_FLOOD 2

// Out of one of its ports, or rewritten: it takes `concise_classify` to say how.
#define CONCISE_BY_FRAME 3

// To a controller, which is the program's own business.
#define CONCISE_CONTROLLER 4

// One thread's way to read a table.
typedef struct concise_reader concise_reader;

// A table. Any thread may use it.
typedef struct concise_table concise_table;

// Zero it, set `size`, and fill in what you need.
typedef struct concise_settings {
  // `sizeof(concise_settings)`, so that later releases can add to it.
  size_t size;
  // Up to 64 names that actions may use. Bit n of a set of ports is the one at n.
  const char *const *ports;
  size_t port_count;
  // Actions, as `concise forward` takes them: by default "drop" and "flood".
  const char *unknown;
  const char *no_name;
  // Files in PEM, for listening on TCP.
  const char *tls_cert;
  const char *tls_key;
  const char *tls_ca;
  // Listen on TCP without those.
  bool insecure;
  // Let a route send a frame back out of the port that it came in on.
  bool hairpin;
} concise_settings;

typedef struct concise_figures {
  uint64_t names;
  uint64_t bytes;
  uint64_t version;
} concise_figures;

typedef struct concise_action {
  // Those of the settings' ports that it may use.
  uint64_t ports;
  uint32_t kind;
} concise_action;

typedef struct concise_frame {
  uint8_t *data;
  size_t length;
  // Whether an action with `via` may rewrite it.
  bool writable;
} concise_frame;

typedef struct concise_verdict {
  // The ports to send the frame to.
  uint64_t ports;
  // If there are none, why.
  uint32_t reason;
} concise_verdict;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Why this thread's last call failed. It lasts until the thread's next failure.
const char *concise_error(void);

// Opens an image from `concise build`. `settings` may be NULL, for lookups alone.
int concise_open(const char *image,
                 const struct concise_settings *settings,
                 struct concise_table **table);

// Starts a thread that takes the table from a controller, which dials `address`: a socket's path, or
// host:port. Until then every name is unknown.
int concise_listen(const char *address,
                   const struct concise_settings *settings,
                   struct concise_table **table);

// Ends the table's thread, and frees it. Its readers go on working, with the routes as they last were.
void concise_close(struct concise_table *table);

// The table's size and version. It may wait for an update.
int concise_measure(const struct concise_table *table, struct concise_figures *figures);

// Makes a reader. It may wait for an update.
int concise_reader_open(const struct concise_table *table, struct concise_reader **reader);

void concise_reader_close(struct concise_reader *reader);

// Writes the bytes of the name that is spelled `spelled`, as in a routes file. `*length` is the room at
// `name`, and afterwards the name's length.
int concise_name(struct concise_reader *reader,
                 const char *spelled,
                 uint8_t *name,
                 size_t *length);

// Gives the id of a name's action, or CONCISE_UNKNOWN or CONCISE_BUSY.
int concise_lookup(struct concise_reader *reader, const uint8_t *name, size_t length, uint32_t *id);

// The same for `count` names of `length` bytes each, end to end. Bursts of 128 or more are the fastest.
int concise_lookup_burst(struct concise_reader *reader,
                         const uint8_t *names,
                         size_t length,
                         size_t count,
                         uint32_t *ids);

// Reads an action. Its id holds until the reader's next lookup, classification or `concise_name`.
int concise_action_of(struct concise_reader *reader, uint32_t id, struct concise_action *action);

// Writes an action as a routes file spells it, and a zero after it, in at most `size` bytes.
int concise_action_text(struct concise_reader *reader, uint32_t id, char *spelled, size_t size);

// Decides `count` Ethernet frames that came in on the port at `in_port`, just as `concise forward` would.
int concise_classify(struct concise_reader *reader,
                     size_t in_port,
                     const struct concise_frame *frames,
                     size_t count,
                     struct concise_verdict *verdicts);

// A reason's word, as `concise stats` has it; or NULL if there is no such reason.
const char *concise_reason(uint32_t reason);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus
