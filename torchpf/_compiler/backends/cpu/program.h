// The format that encoding.py writes. A program is made of blocks, each with instructions for either direction. They
// work on a frame of slots, of which the first hold the block's inputs, and they read the array of uniform values.
// `ir/schedule.py` says what each instruction computes. After its opcode come these words:
//
//   dot                 result n m, then n pairs (slot, slot) and m pairs (slot, uniform)
//   accumulate          accumulator n m, then such pairs
//   broadcast           result uniform: copies a uniform value to all the lanes of a slot
//   layer               r c k, the matrix's first uniform, r × k slots, and r × c results
//   accumulate_product  r c k, the first accumulator, r × k slots, and c × k slots
//   lookup, search      result operand, the table's first uniform, and its length
//   scatter             value index, the first accumulator, and their number
//   loop                block, the mask of those who enter, the block's inputs, the carried results, and the history
//   loop_backward       block, that history, the gradients of what is carried, and results for those of the inputs
//   end                 n, and the block's n results. In the forward direction, the slots to save follow.
//   a unary function    n, then n pairs (result, operand) that do not depend on each other
//   any other function  result, then the operands

// `forward` and `backward` say where the instructions start. The rest are counts.
struct Block {
  int32_t forward, forward_slots, inputs, carried, saved;
  int32_t backward, backward_slots, grad_outputs, grad_inputs, carried_grads;
};

// Machine code for the same program, if `forward` is not null. `source/blocks.py` explains the functions.
struct Generated {
  long (*forward)(const double* uniform, double* work, double* outputs, double* tape, long tape_length);
  void (*backward)(const double* uniform, double* work, double* grad_inputs, double* tape, double* gradients);
  int64_t work, outputs;  // the lengths of those arrays
};

struct Program {
  const int32_t* code;
  const Block* blocks;
  int64_t outermost, slots, scratch, accumulators, words;
  Generated generated;
};
